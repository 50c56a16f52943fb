// Loses a whole deployment, and brings it back from what the manual's backup table lists.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { Admin, graphql } from './lib/api.js'
import { Services } from './lib/compose.js'
import { Deployment } from './lib/deployment.js'
import { codeBlocks, firstColumn } from './lib/docs.js'
import { engineSettings, randomToken, startEngine, startPostgres } from './lib/engine.js'
import { adoption, failures, refused, rotation, rotationSteps, signedIn, withEdge } from './lib/manual.js'
import { scratch, shell, typed } from './lib/processes.js'

const listed = firstColumn('docs/operations.md', 'Back up')
const [dump, inCompose] = codeBlocks('docs/operations.md', 'Dump the databases', 'sh')
const [load] = codeBlocks('docs/operations.md', 'Restore', 'sh')
const whole = { status: 0, output: 'The restore is whole.\n' }

// Users have backups that were made with this. Never change it.
const earlierDump = '(umask 077; set -o noclobber; pg_dumpall > "backup-$(date +%s).sql")'

const emptyFolder = () => fs.mkdtempSync(path.join(scratch, 'backup'))
const connectionTo = database => ({ PGHOST: '127.0.0.1', PGPORT: database.port, PGUSER: 'contember', PGPASSWORD: database.password })
const dumpsIn = dir => fs.readdirSync(dir).filter(name => /^(backup|incomplete)/.test(name))
const databasesOf = database => shell('psql -Atd postgres -c "SELECT datname FROM pg_database ORDER BY 1"', scratch, connectionTo(database))

function copyListedFiles(from, to) {
	for (const name of fs.readdirSync(from).filter(name => listed.includes(name))) {
		fs.copyFileSync(path.join(from, name), path.join(to, name))
	}
	return to
}

/** Starts an engine and a database for one test. */
async function startOwnEngine(t, options) {
	const database = await startPostgres(undefined, options)
	const settings = await engineSettings(database)
	const engine = await startEngine(settings)
	t.after(() => engine.stop().then(database.stop))
	return { database, settings, engine, admin: new Admin(engine) }
}

/** Runs a command that makes a backup in a folder of its own, and returns the file's path. */
async function backUp(database, command = dump) {
	const dir = emptyFolder()
	const { status, output } = await typed(command, dir, connectionTo(database))
	assert.equal(status, 0, output)
	assert.match(String(fs.readdirSync(dir)), /^backup-\d+\.sql$/)
	const file = path.join(dir, fs.readdirSync(dir)[0])
	assert.equal(fs.statSync(file).mode & 0o077, 0)
	return file
}

const restore = (backup, database) => typed(load, scratch, { ...connectionTo(database), backup })

/** Each cut falls where a file can end and still load with no error, or inside a table's rows. */
function* brokenCopies(file) {
	const text = fs.readFileSync(file, 'utf8')
	for (const end of [0, text.length >> 1, text.indexOf('\\connect'), text.lastIndexOf('CREATE DATABASE'), text.lastIndexOf('\n\\.\n')]) {
		fs.writeFileSync(`${file}.cut`, text.slice(0, end))
		yield `${file}.cut`
	}
	fs.rmSync(`${file}.cut`)
}

/** Returns variables with which pg_dumpall breaks off after some bytes, and ends with a status. */
async function breakingDump(bytes, status) {
	const bin = emptyFolder()
	const real = (await shell('command -v pg_dumpall', scratch)).trim()
	fs.writeFileSync(path.join(bin, 'pg_dumpall'), `#!/bin/sh\n${real} "$@" | head -c ${bytes}\nexit ${status}`, { mode: 0o755 })
	return `PATH=${bin}:$PATH\n`
}

/** Takes a complete backup, and a function that types commands in the folder `dir`. */
async function wantNoBrokenBackup(complete, dir, type) {
	const before = dumpsIn(dir)
	for (const status of [1, 0]) { // a stream from a container can end early with no error
		const result = await type(await breakingDump(fs.statSync(complete).size >> 1, status) + `${dump.trim()} && echo uploaded`)
		assert.ok(result.status !== 0 && result.output.includes('No backup was made') && !result.output.includes('uploaded'), result.output)
		assert.deepEqual(dumpsIn(dir), before)
	}
}

async function wantBrokenBackupsRefused(complete, type) {
	for (const file of brokenCopies(complete)) {
		const { status, output } = await type(`backup=${file}\n${load}`)
		assert.ok(status !== 0 && output.includes('Nothing was loaded') && !output.includes('whole'), output)
	}
}

export default ({ modern, needs22 }) => {
	/** Starts two edges before an engine of their own, as after the manual's adoption. */
	async function adopted(t, options) {
		const own = await startOwnEngine(t, options)
		const d = await Deployment.create(t, await Deployment.populate(own.admin))
		const files = { 'contember.key': await own.admin.createKey(['login'], modern), 'session.secret': randomToken(), 'login.token': d.tokens['login token'] }
		const [site, listToken] = adoption.caddyfile()
		for (const edge of d.edges) {
			Object.entries(files).forEach(([name, text]) => fs.writeFileSync(edge.file(name), text))
			await edge.restart(site.replace('flag_sessions on', line => listToken + (modern ? line : 'forwarder off')))
		}
		d.tokens['sealed session'] = await d.signIn(d.edges[0])
		assert.match(d.tokens['sealed session'], /^cseal/)
		return { ...own, d }
	}
	const access = { ...withEdge, 'sealed session': signedIn }

	for (const [name, command, options] of [
		['as an ordinary user', dump, { ordinaryUser: true }],
		['what the earlier command has dumped', earlierDump, {}],
	]) {
		it(`restores ${name} into an empty folder and database, with users still signed in`, async t => {
			const { d, database, settings, engine, admin } = await adopted(t, options)
			await admin.run(`mutation { setProjectSecret(projectSlug: "${d.projects.blog.slug}", key: "webhook", value: "secret") { ok } }`)
			const backups = d.edges.map(edge => copyListedFiles(edge.dir, emptyFolder()))
			const keptSettings = Object.fromEntries(Object.entries(settings).filter(([name]) => listed.includes(name)))
			const backup = await backUp(database, command)
			const dir = path.dirname(backup)
			await wantNoBrokenBackup(backup, dir, commands => typed(commands, dir, connectionTo(database)))

			// The wrong server.
			const onTheOld = await restore(backup, database)
			assert.ok(onTheOld.status !== 0 && /already exists/.test(onTheOld.output) && !onTheOld.output.includes('whole'), onTheOld.output)
			await d.wantAccess(access)

			for (const edge of d.edges) {
				await edge.shutDown()
				fs.rmSync(edge.dir, { recursive: true })
			}
			await engine.stop()
			await database.stop()
			assert.match((await restore(backup, database)).output, /Connection refused/)

			const empty = await startPostgres(keptSettings.DEFAULT_DB_PASSWORD, options)
			await wantBrokenBackupsRefused(backup, commands => typed(commands, dir, connectionTo(empty)))
			assert.equal(await databasesOf(empty), 'postgres\ntemplate0\ntemplate1\n')
			assert.deepEqual(await restore(backup, empty), whole)
			const otherSettings = { ...await engineSettings(empty), CONTEMBER_PORT: new URL(engine.url).port }
			await assert.rejects(startEngine(otherSettings), /did not start/, 'the engine needs its encryption key')
			const restored = await startEngine({ ...otherSettings, ...keptSettings })
			t.after(() => restored.stop().then(empty.stop))
			for (const [i, edge] of d.edges.entries()) {
				edge.dir = copyListedFiles(backups[i], emptyFolder())
				await edge.restart(undefined, edge.file('caddy'))
			}

			await d.wantAccess(access)
			assert.match(await d.signIn(d.edges[1]), /^cseal/)
			if (modern) {
				d.variables.CONTEMBER_ADMIN_TOKEN = keptSettings.CONTEMBER_ROOT_TOKEN
				assert.doesNotMatch(await d.edges[0].run(adoption.sh()[2]), /FAIL|SKIP/)
			}
		})
	}

	it('restores other roles with their rights, and says nothing of success if the load breaks off', async t => {
		const [database, first, second] = [await startPostgres(), await startPostgres(), await startPostgres()]
		t.after(() => Promise.all([database, first, second].map(server => server.stop())))
		await shell(`createuser reports; createdb my-blog
			psql -d my-blog -c 'CREATE TABLE note AS SELECT generate_series(1, 1000) AS id; GRANT SELECT ON note TO reports'`, scratch, connectionTo(database))
		const backup = await backUp(database)
		assert.deepEqual(await restore(backup, first), whole)
		assert.equal(await shell("psql -qAtd my-blog -c 'SET ROLE reports; SELECT count(*) FROM note'", scratch, connectionTo(first)), '1000\n')

		const cutInput = `psql() { if [ "$1" = -Xq ]; then sed '/^500$/q' | command psql "$@"; else command psql "$@"; fi; }\n`
		assert.doesNotMatch((await typed(cutInput + load, scratch, { ...connectionTo(second), backup })).output, /whole/)
	})

	it('dumps and restores the Compose example with no client on the host', async t => {
		const services = await Services.start(t)
		await services.run('docker compose up')
		await services.createProject('blog')
		await services.createProject('my-shop')
		const type = commands => services.type(`export CONTAINER_PGPORT=$PGPORT PGPORT=1\n${inCompose}${commands}`)
		assert.equal((await type(dump)).status, 0)
		const backup = path.join(services.dir, dumpsIn(services.dir)[0])
		await wantNoBrokenBackup(backup, services.dir, type)

		await services.loseDatabases()
		await wantBrokenBackupsRefused(backup, type)
		const { status, output } = await type(`backup=${backup}\n${load}`)
		assert.ok(status === 0 && output.endsWith(whole.output) && !output.includes('ERROR'), output)
		await services.run('docker compose up')
		await services.wantNotes({ 'blog': ['of blog'], 'my-shop': ['of my-shop'] })
	})

	it('gets a working key, and ends the old one again, after a restore from before a rotation', needs22, async t => {
		const { d, database, settings, engine } = await adopted(t)
		const oldKey = fs.readFileSync(d.edges[0].file('contember.key'), 'utf8')
		const backup = await backUp(database)
		const rotate = async from => {
			for (const [, step] of rotationSteps(d).slice(from)) {
				assert.equal(failures(await step()), '')
			}
		}
		await rotate(2)
		await engine.stop()
		const empty = await startPostgres(database.password)
		assert.deepEqual(await restore(backup, empty), whole)
		const restored = await startEngine({ ...settings, DEFAULT_DB_PORT: empty.port, CONTEMBER_PORT: new URL(engine.url).port })
		t.after(() => restored.stop().then(empty.stop))
		const statusOfOldKey = async () => (await graphql(`${restored.url}/tenant`, '{ me { id } }', { token: oldKey })).status
		assert.equal(await statusOfOldKey(), 200)
		await d.wantAccess({ ...access, 'no token': refused, 'login token': refused })

		const id = await new Admin(restored).keyId(oldKey)
		assert.ok(failures(await d.edges[0].type(`old=unknown\n${rotation.sh()[2]}`)).includes(id))
		await d.edges[0].run(`old=${id}`)
		await rotate(3)
		await d.wantAccess(access)
		assert.equal(await statusOfOldKey(), 401)
	})

	it('finds a sealed value that an app has written back', async t => {
		const { database, engine, admin } = await startOwnEngine(t)
		await admin.createProject('blog')
		await admin.addNotes('blog')
		const write = async text => (await graphql(`${engine.url}/content/blog/live`,
			`mutation { createNote(data: {text: "${text}"}) { node { id } } }`, { token: engine.rootToken })).data.createNote.node.id
		await write(randomToken())
		const damaged = await write(`cseal1_${'a'.repeat(96)}`)
		const [search] = codeBlocks('docs/upgrading.md', 'Find sealed values in content', 'sh')
		assert.equal(await shell(search, scratch, connectionTo(database)), `stage_live.note ${damaged}\n`)
	})
}
