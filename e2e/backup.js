// Loses a whole Compose deployment, and brings it back with its scripts and what the manual's backup table lists.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { gzipSync } from 'node:zlib'
import { graphql } from './lib/api.js'
import { checkBackup, restoreSteps, Services } from './lib/compose.js'
import { Deployment } from './lib/deployment.js'
import { codeBlocks, firstColumn } from './lib/docs.js'
import { randomToken, startEngine } from './lib/engine.js'
import { adoption, failures, refused, rotation, rotationSteps, signedIn, withEdge } from './lib/manual.js'
import { scratch, shell } from './lib/processes.js'

const listed = firstColumn('docs/operations.md', 'Back up')
const [byHand] = codeBlocks('docs/operations.md', 'Back up in Docker Compose', 'sh')
const [nightly] = codeBlocks('docs/operations.md', 'Back up in Docker Compose', 'crontab')
const [loadOneDatabase] = codeBlocks('docs/upgrading.md', 'From 0.2.1 or before', 'sh')

// Users have backups that were made with the first two. Never change them.
const otherDumps = { '0.2.0': 'pg_dumpall', '0.2.1': 'pg_dumpall --no-role-passwords', 'a tool that cleans': 'pg_dumpall --clean --if-exists' }

// Each of these is a whole line of a dump, as a row of a table with one column or within a function.
const likeSQL = [
	'\\connect postgres', '\\.', 'DROP DATABASE contember;', 'CREATE ROLE contember;', 'ALTER ROLE contember WITH NOLOGIN;', '-- Databases',
	'CREATE DATABASE contember WITH TEMPLATE = template0;', '-- PostgreSQL database cluster dump complete', '\\echo loaded', 'žluťoučký',
]

const emptyFolder = () => fs.mkdtempSync(path.join(scratch, 'backup'))

function copyListedFiles(from, to) {
	for (const name of fs.readdirSync(from).filter(name => listed.includes(name))) {
		fs.copyFileSync(path.join(from, name), path.join(to, name))
	}
	return to
}

function fileWith(content) {
	const file = path.join(emptyFolder(), 'dump.sql')
	fs.writeFileSync(file, content)
	return file
}

/** Starts the example with two projects, a second role, and rows that look like SQL. */
async function filled(t) {
	const services = await Services.start(t)
	await services.run('docker compose up')
	await services.createProject('blog')
	await services.createProject('my-shop')
	const lines = likeSQL.join('\n')
	await services.run(`psql -U contember -d my-shop -v ON_ERROR_STOP=1 -f ${fileWith(`
		CREATE ROLE reports LOGIN PASSWORD 'secret';
		CREATE TABLE public.line AS SELECT unnest(string_to_array($$${lines}$$, E'\\n')) AS text;
		CREATE FUNCTION public.lines() RETURNS text LANGUAGE sql AS $f$ SELECT $$\n${lines}\n$$ $f$;
		GRANT SELECT ON public.line TO reports`)}`)
	return services
}

async function wantFilled(services) {
	await services.wantNotes({ 'blog': ['of blog'], 'my-shop': ['of my-shop'] })
	const found = await services.run("PGCLIENTENCODING=UTF8 psql -U contember -qAtd my-shop -c 'SET ROLE reports' -c 'TABLE public.line' -c 'SELECT public.lines()'")
	assert.equal(found, `${likeSQL.join('\n')}\n\n${likeSQL.join('\n')}\n\n`)
}

/** Returns the path of a new backup. */
async function backUp(services) {
	return (await services.run(byHand)).match(/ to (.*)\n$/)[1]
}

async function dumpWith(services, command) {
	const file = fileWith('')
	await services.run(`docker compose exec -T postgres ${command} -U contember > ${file}`)
	return file
}

/** Returns all that PostgreSQL holds. An oid shows a database that was dropped and made again. */
const stateOf = services => services.run(`set -o pipefail
	pg_dumpall -U contember | sed -E '/^.(un)?restrict /d' | sha256sum && psql -U contember -Atd postgres -c 'SELECT oid, datname FROM pg_database ORDER BY 1'`)

async function wantRefusals(services, cases) {
	const before = await stateOf(services)
	for (const [argument, cause] of cases) {
		const { status, output } = await services.type(`./restore ${argument}`)
		assert.equal(status, 1, output)
		assert.match(output, /^restore: Nothing was changed\. [^\n]*\nIf the site is down, do not start the engine[^\n]*\n$/)
		assert.match(output, cause)
	}
	assert.equal(await stateOf(services), before)
}

async function emptyPostgres(services) {
	services.chooseNewVolume()
	await services.run('docker compose down && docker compose up --detach --wait postgres')
}

export default ({ modern, needs22 }) => {
	/** Starts two edges before the example's engine, as after the manual's adoption. */
	async function adopted(services, t) {
		const d = await Deployment.create(t, await Deployment.populate(services.admin))
		const files = { 'contember.key': await services.admin.createKey(['login'], modern), 'session.secret': randomToken(), 'login.token': d.tokens['login token'] }
		const [site, listToken] = adoption.caddyfile()
		for (const edge of d.edges) {
			Object.entries(files).forEach(([name, text]) => fs.writeFileSync(edge.file(name), text))
			await edge.restart(site.replace('flag_sessions on', line => listToken + (modern ? line : 'forwarder off')))
		}
		d.tokens['sealed session'] = await d.signIn(d.edges[0])
		assert.match(d.tokens['sealed session'], /^cseal/)
		return d
	}
	const access = { ...withEdge, 'sealed session': signedIn }

	it("restores cron's backup on a new machine, with users still signed in", async t => {
		const old = await filled(t)
		const d = await adopted(old, t)
		await old.admin.run('mutation { setProjectSecret(projectSlug: "blog", key: "webhook", value: "secret") { ok } }')
		const edgeFiles = d.edges.map(edge => copyListedFiles(edge.dir, emptyFolder()))
		const line = nightly.replace(/^(\S+ ){5}/, '').replace('/srv/caddy-contember/examples/compose', old.dir)
		assert.deepEqual(await old.asCron(`umask 0; ${line}`), { status: 0, output: '' })
		const [name, ...others] = old.backups()
		const backup = path.join(old.dir, name)
		assert.deepEqual([fs.statSync(backup).mode & 0o777, others], [0o600, []])
		await old.run('docker compose down')
		await Promise.all(d.edges.map(edge => edge.shutDown()))

		const services = Object.assign(await Services.start(t), { enginePort: old.enginePort })
		const withoutTheKey = services.services['contember-engine'].environment
		assert.ok(listed.includes('.env'))
		fs.copyFileSync(path.join(old.dir, '.env'), path.join(services.dir, '.env'))
		assert.match(await services.restore(backup), /^[^\n]* is a whole dump[^\n]*\nRestored the databases blog, contember, e2e\w+, e2e\w+, my-shop\. [^\n]*\n$/)
		await assert.rejects(startEngine({ ...withoutTheKey, DEFAULT_DB_HOST: '127.0.0.1', DEFAULT_DB_PORT: services.postgres.port, DEFAULT_DB_PASSWORD: services.postgres.password }),
			/did not start/, 'the engine needs its encryption key')
		for (const [i, edge] of d.edges.entries()) {
			edge.dir = copyListedFiles(edgeFiles[i], emptyFolder())
			await edge.restart(undefined, edge.file('caddy'))
		}

		await wantFilled(services)
		assert.equal(await services.run("PGPASSWORD=secret psql -U reports -Atd my-shop -c 'SELECT current_user'"), 'reports\n')
		await d.wantAccess(access)
		assert.match(await d.signIn(d.edges[1]), /^cseal/)
		if (modern) {
			assert.doesNotMatch(await d.edges[0].run(adoption.sh()[2]), /FAIL|SKIP/)
		}
	})

	it('restores the backups of earlier versions and of other tools, and keeps the old volume', async t => {
		const services = await filled(t)
		const files = []
		for (const command of Object.values(otherDumps)) {
			files.push(await dumpWith(services, command))
		}
		const oneDatabase = await dumpWith(services, 'pg_dump -d contember')
		await services.write('blog', 'after the backups')

		const settings = fs.readFileSync(path.join(services.dir, '.env'), 'utf8')
		services.editSettings(text => text.replace(/^POSTGRES_PASSWORD=.*/m, 'POSTGRES_PASSWORD=newer'))
		for (const file of files) {
			assert.match(await services.restore(file), /^[^\n]* is a whole dump[^\n]*\nRestored the databases blog, contember, my-shop\. /)
			await wantFilled(services)
		}
		await services.restore(oneDatabase, restoreSteps.replace(`${checkBackup.trim()} && `, '').replace('./restore "$backup"', () => loadOneDatabase.trim()))
		assert.deepEqual((await services.admin.run('{ projects { slug } }')).map(project => project.slug).sort(), ['blog', 'my-shop'])

		services.editSettings(() => settings)
		await services.run('rm compose.override.yaml && docker compose up --detach --wait')
		await services.wantNotes({ blog: ['after the backups', 'of blog'] })
	})

	it('works from any folder, through a link, and with any name', async t => {
		const services = await filled(t)
		const dir = emptyFolder()
		const saved = await services.asCron(`cd ${dir} && ln -s ${services.dir}/backup link && ./link`)
		assert.equal(saved.output, `Saved the databases blog, contember, my-shop to ${services.dir}/${services.backups()[0]}\n`)
		await emptyPostgres(services)
		const { status, output } = await services.asCron(`cd ${dir} && cp ${services.dir}/backup-* './-a b' && ${services.dir}/restore '-a b'`)
		assert.equal(status, 0, output)
		await services.run(output.split('Start the rest: ')[1])
		await wantFilled(services)
	})

	it('keeps its files from git and from the image', async () => {
		const names = ['backup-20260102T030405Z-aB3dE6.sql', 'incomplete.aB3dE6', 'compose.override.yaml'].map(name => `examples/compose/${name}`)
		const dir = emptyFolder()
		fs.copyFileSync('../.gitignore', path.join(dir, '.gitignore'))
		assert.equal(await shell(`git init -q . 2>/dev/null; git check-ignore ${names.join(' ')} examples/compose/backup`, dir), `${names.join('\n')}\n`)
		const patterns = fs.readFileSync('../.dockerignore', 'utf8').split('\n').filter(line => /^[^#]/.test(line))
		assert.deepEqual(patterns, ['*', '!go.mod', '!go.sum', '!*.go', '!internal'])
	})

	it('leaves no file for a dump that is cut, or has no Contember data', async t => {
		const services = await Services.start(t)
		const wantNoBackup = ({ status, output }, cause) => {
			assert.deepEqual([status, services.backups()], [1, []], output)
			assert.match(output, new RegExp(`No backup was made.*${cause}`))
		}
		wantNoBackup(await services.type(byHand), 'no Contember data')
		await services.run('docker compose up')
		wantNoBackup(await services.type('./backup file.sql'), 'no argument')
		// A stream from a container can end early with no error.
		wantNoBackup(await services.typeWithDocker('if [ "$5" = pg_dumpall ]; then real | head -n -20; else real; fi', byHand), 'broke off')
		wantNoBackup(await services.typeWithDocker('real && [ "$5" != pg_dumpall ]', byHand), 'has failed')
		await services.run('docker compose down')
		wantNoBackup(await services.type(byHand), 'does not answer')
	})

	it('refuses a running engine and a server with any data, and changes nothing', async t => {
		const services = await filled(t)
		const files = [await backUp(services), await dumpWith(services, otherDumps['a tool that cleans'])]
		const refuseBoth = cause => wantRefusals(services, files.map(file => [file, cause]))
		await refuseBoth(/not empty: it has the database blog, the database my-shop, the role reports\. Get an empty one/)

		// An operator who skips the new volume gets the site stopped, and loses nothing.
		assert.notEqual((await services.type(`backup=${files[1]}\n${restoreSteps}`)).status, 0)
		assert.equal(services.engine, undefined)
		await services.run('docker compose up')
		await wantFilled(services)

		await emptyPostgres(services)
		for (const [database, make, undo, cause] of [
			['contember', 'CREATE TABLE note AS SELECT 1', 'DROP TABLE note', /the database contember holds data/],
			['postgres', 'CREATE TABLE note AS SELECT 1', 'DROP TABLE note', /the database postgres holds data/],
			['template1', 'CREATE FUNCTION one() RETURNS int RETURN 1', 'DROP FUNCTION one', /the database template1 holds data/],
			['contember', "SELECT lo_from_bytea(7, 'a file')", 'SELECT lo_unlink(7)', /the database contember holds data/],
			['postgres', 'CREATE DATABASE \\"my-shop\\"', 'DROP DATABASE \\"my-shop\\"', /it has the database my-shop\./],
			['postgres', 'CREATE ROLE reports', 'DROP ROLE reports', /it has the role reports\./],
		]) {
			await services.run(`psql -U contember -d ${database} -c "${make}"`)
			await refuseBoth(cause)
			await services.run(`psql -U contember -d ${database} -c "${undo}"`)
		}
		const withPs = async ps => (await services.typeWithDocker(`if [ "$2" = ps ]; then ${ps}; else real; fi`, `./restore ${files[0]}`)).output
		assert.match(await withPs('echo starting'), /Nothing was changed.*The engine is running.*docker compose stop contember-engine/)
		assert.match(await withPs('false'), /Nothing was changed.*Compose has failed/)
		await services.run('docker compose down')
		assert.match((await services.type(`./restore ${files[0]}`)).output, /is not running\n.*Nothing was changed.*does not answer/)
	})

	it('refuses a file that is cut or is no dump, and changes nothing', async t => {
		const services = await filled(t)
		const backup = await backUp(services)
		const text = fs.readFileSync(backup, 'utf8')
		const cuts = [text.length >> 1, text.indexOf('\\connect'), text.lastIndexOf('CREATE DATABASE "'), text.lastIndexOf('\n\\.\n'), text.lastIndexOf('dump complete')]
		const compressed = path.join(emptyFolder(), 'dump.sql.gz')
		fs.writeFileSync(compressed, gzipSync(text))
		const withCRLF = fileWith(text.replaceAll('\n', '\r\n'))
		const cases = [
			[withCRLF, /has CRLF line ends, as docker exec -t/],
			...cuts.map(end => [fileWith(text.slice(0, end)), /is cut/]),
			['', /Name one backup/],
			['nowhere.sql', /does not exist/],
			[`<(zcat ${compressed} 2>/dev/null)`, /is a pipe/],
			[compressed, /is compressed.*gunzip/],
			[fileWith(''), /is no dump/],
			['compose.yaml', /is no dump/],
			[await dumpWith(services, 'pg_dump -Fc -d contember'), /is no dump/],
			[await dumpWith(services, 'pg_dump -d contember'), /has one database/],
			[await dumpWith(services, 'pg_dumpall --schema-only'), /lacks Contember's tables or their rows/],
			[await dumpWith(services, 'pg_dumpall --data-only 2>/dev/null'), /lacks Contember's tables or their rows/],
			[await dumpWith(services, 'pg_dumpall --exclude-database=contember'), /lacks Contember's tables or their rows/],
		]
		for (const [argument, cause] of cases) {
			const { status, output } = await services.typeWithDocker('echo docker has run', `./restore --check ${argument}`)
			assert.match(`${status} ${output}`, /^1 restore: Nothing was changed\. [^\n]*\n$/)
			assert.match(output, cause)
		}
		await emptyPostgres(services)
		await wantRefusals(services, [...cases, [fileWith(text.replace(/(Dumped by pg_dump version) \d+/, '$1 99')), /is from PostgreSQL 99/]])

		const takeOut = (await services.type(`./restore --check ${withCRLF}`)).output.split('take them out: ')[1]
		await services.run(`${takeOut.replace('FILE', withCRLF)}cmp NEW ${backup}`)
		await services.run(`gunzip ${compressed} && ./restore ${compressed.replace('.gz', '')} && docker compose up`)
		await wantFilled(services)
	})

	it('keeps the site up for a mistyped name, and names the way back once it is down', async t => {
		const services = await filled(t)
		const [backup, { pid }] = [await backUp(services), services.engine]
		assert.deepEqual(await services.typeWithDocker('echo docker has run', `backup=${backup}\n${checkBackup}`),
			{ status: 0, output: `${backup} is a whole dump, and has Contember's tables and rows.\n` })
		services.chooseNewVolume()
		for (const step of [checkBackup, restoreSteps]) {
			const { status, output } = await services.type(`backup=${backup}x\n${step}`)
			assert.deepEqual([status, services.engine?.pid], [1, pid], output)
			assert.match(output, /does not exist/)
		}

		let wayBack
		for (const failing of ['up', 'exec']) {
			const { status, output } = await services.typeWithDocker(`[ "$2" != ${failing} ] && real`, `backup=${backup}\n${restoreSteps}`)
			assert.deepEqual([status, services.engine], [1, undefined], output)
			assert.match(output, /not start the engine on \w+ new volume\. To return to the old data, undo/)
			wayBack ??= output.split('and run: ')[1]
		}
		await services.run(`rm compose.override.yaml && ${wayBack}`)
		await wantFilled(services)
	})

	it('shows the error, and starts no engine, if the load breaks off', async t => {
		const services = await filled(t)
		const backup = await backUp(services)
		const unknownExtension = fileWith(fs.readFileSync(backup, 'utf8').replace('CREATE TABLE public.line', 'CREATE EXTENSION missing;\n$&'))
		const onLoad = command => `if [[ $* == *'-f -'* ]]; then ${command}; else real; fi`
		for (const [file, docker, cause] of [
			[unknownExtension, 'real', /ERROR.*missing.*has stopped early/s],
			[backup, onLoad("sed '/^CREATE TABLE public.line/,$d' | real"), /has stopped early/],
			[backup, onLoad('cat > /dev/null; echo loaded'), /tables are not to be seen/],
		]) {
			services.chooseNewVolume()
			const { status, output } = await services.typeWithDocker(docker, `backup=${file}\n${restoreSteps}`)
			assert.deepEqual([status, services.engine, output.includes('Restored')], [1, undefined, false], output)
			assert.match(output, /NOT whole.*\n.*To return to the old data/)
			assert.match(output, cause)
		}
	})

	it('gets a working key, and ends the old one again, after a restore from before a rotation', needs22, async t => {
		const services = await Services.start(t)
		await services.run('docker compose up')
		const d = await adopted(services, t)
		const oldKey = fs.readFileSync(d.edges[0].file('contember.key'), 'utf8')
		const backup = await backUp(services)
		const rotate = async from => {
			for (const [, step] of rotationSteps(d).slice(from)) {
				assert.equal(failures(await step()), '')
			}
		}
		await rotate(2)
		await services.restore(backup)
		const statusOfOldKey = async () => (await graphql(`${services.engine.url}/tenant`, '{ me { id } }', { token: oldKey })).status
		assert.equal(await statusOfOldKey(), 200)
		await d.wantAccess({ ...access, 'no token': refused, 'login token': refused })

		const id = await services.admin.keyId(oldKey)
		assert.ok(failures(await d.edges[0].type(`old=unknown\n${rotation.sh()[2]}`)).includes(id))
		await d.edges[0].run(`old=${id}`)
		await rotate(3)
		await d.wantAccess(access)
		assert.equal(await statusOfOldKey(), 401)
	})

	it('finds a sealed value that an app has written back', async t => {
		const services = await Services.start(t)
		await services.run('docker compose up')
		await services.createProject('blog')
		const write = async text => (await services.admin.run(`mutation { createNote(data: {text: "${text}"}) { node { id } } }`, {}, '/content/blog/live')).node.id
		await write(randomToken())
		const damaged = await write(`cseal1_${'a'.repeat(96)}`)
		const [search] = codeBlocks('docs/upgrading.md', 'Find sealed values in content', 'sh')
		assert.equal(await services.run(`export PGUSER=contember\n${search}`), `stage_live.note ${damaged}\n`)
	})
}
