// No container runs. Each service's command does, with the environment that Compose gives it.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { graphql, randomIP, signIn } from './lib/api.js'
import { composeProject, override, readCompose, Services } from './lib/compose.js'
import { codeBlocks, firstLink, pages, sectionText, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy } from './lib/edge.js'
import { freePort, scratch, shell } from './lib/processes.js'

const [setUp, composeCommands, reload] = codeBlocks('docs/deployment.md', 'Docker Compose', 'sh')
const [secondSecret, withIPv6] = codeBlocks('docs/deployment.md', 'Docker Compose', 'yaml')
const [upgradeImages] = codeBlocks('docs/operations.md', 'Upgrade in Docker Compose', 'sh')
const [recordName] = codeBlocks('docs/upgrading.md', 'From 0.3.0 or before', 'sh')
const [upgrade, findRows] = codeBlocks('examples/compose/README.md', 'Upgrade the Compose example', 'sh')
const [separate, prove, setAside] = codeBlocks('examples/compose/README.md', 'Separate two projects', 'sh')

/** Starts a deployment in which all projects have one database. The first has a note, which all can read. */
async function oneDatabase(t, first, ...others) {
	const services = await Services.start(t)
	// Users have databases that were made with these settings. Never change them.
	const environment = { ...services.services['contember-engine'].environment, DEFAULT_DB_NAME: 'contember' }
	delete environment.TENANT_DB_NAME
	delete environment.CONTEMBER_DB_NAME
	await services.startEngine(environment)
	services.editSettings(text => text.replace(/^TENANT_DB_NAME=.*\n/m, '').trimEnd())
	await services.createProject(first)
	for (const slug of others) {
		await services.admin.createProject(slug)
	}
	return services
}

const compose = command => shell(`$E2E_COMPOSE ${command}`, scratch, { E2E_COMPOSE: process.env.E2E_COMPOSE })
const needsCurrentClient = { skip: (await compose('version --short')).startsWith('1.') && 'the Compose client is the old one' }

const forSlug = (slug, commands) => commands.replace('slug=shop', `slug=${slug}`)

async function isSeparate(services, slug) {
	return (await services.type(`slug=${slug}\n${prove}`)).output.includes('Separate')
}

/** Upgrades a deployment so that its projects look empty: only TENANT_DB_NAME is set, and the engine makes new databases. */
async function looksEmpty(t, ...slugs) {
	const services = await oneDatabase(t, ...slugs)
	services.editSettings(text => `${text}\nTENANT_DB_NAME=contember\n`)
	await services.run('docker compose up')
	return services
}

export default ({ engine, admin, needs22 }) => {
	it('publishes only the edge, and gives it no admin token', async () => {
		const { services } = await composeProject()
		assert.deepEqual(Object.keys(services).filter(name => services[name].ports), ['edge'])
		assert.equal(services.cli.environment.CONTEMBER_ADMIN_TOKEN, services['contember-engine'].environment.CONTEMBER_ROOT_TOKEN)
		assert.deepEqual(Object.keys(services.edge.environment), ['API_HOST', 'CONTEMBER_LOGIN_TOKEN'])
	})

	it('publishes on IPv6 only with a network that has it, and takes all overrides together', needsCurrentClient, async () => {
		const { dir, services, networks } = await composeProject()
		const published = ({ ports }) => ports.map(port => `${port.host_ip} ${port.published}/${port.protocol}`).sort()
		const onIPv4 = ['0.0.0.0 443/tcp', '0.0.0.0 443/udp', '0.0.0.0 80/tcp']
		assert.deepEqual([published(services.edge), networks.default.enable_ipv6], [onIPv4, undefined])

		for (const lines of [secondSecret, withIPv6, ...codeBlocks('docs/operations.md', 'Restore in Docker Compose', 'yaml')]) {
			override(dir, lines)
		}
		const all = await readCompose(dir)
		assert.deepEqual([published(all.services.edge), all.networks.default.enable_ipv6], [[...onIPv4, ...onIPv4.map(port => port.replace('0.0.0.0', '::'))], true])
		assert.deepEqual([all.services.postgres, all.services.edge].map(({ volumes }) => volumes.at(-1).source), ['postgres-data-2', 'caddy-data'])
		assert.equal(all.services.edge.secrets.length, 3)
	})

	it('leaves PostgreSQL 18 only the mount that its image takes', needsCurrentClient, async () => {
		const [{ dir }, section] = [await composeProject(), ['docs/operations.md', 'Restore in Docker Compose']]
		override(dir, codeBlocks(...section, 'yaml')[0].replace(/volumes: \[.*/, sectionText(...section).match(/`(volumes: !override.*?)`/)[1]))
		const { volumes } = (await readCompose(dir)).services.postgres
		assert.deepEqual(volumes.map(({ source, target }) => [source, target]), [['postgres-data-2', '/var/lib/postgresql']])
	})

	it('has only commands and flags that Compose knows', needsCurrentClient, async () => {
		const texts = [...pages, 'examples/compose/backup', 'examples/compose/restore'].map(page => fs.readFileSync(`../${page}`, 'utf8'))
		const commands = new Set(texts.join('\n').match(/(?<=\Wcompose )(--profile cli )?[a-z]+( -[\w-]+)*/g))
		assert.ok(commands.size > 8)
		for (const command of commands) {
			assert.match(await compose(`${command} --help`), new RegExp(`Usage: .* ${command.replace('--profile cli ', '').split(' ')[0]} `))
		}
		await assert.rejects(compose('up --wiat --help'))
	})

	it('replaces no container unless the config is valid, in a reload or an upgrade', async t => {
		const services = await Services.start(t)
		await services.run('docker compose up')
		await services.run('openssl rand -hex 20 > contember.key')
		const caddyfile = fs.readFileSync('../examples/compose/Caddyfile', 'utf8').replace('{$API_HOST}', 'http://api.test')
			.replace(/\/run\/secrets\/(\w+)_/g, '$1.')
		const docker = `case "$*" in
			*' edge caddy validate '*) CONTEMBER_LOGIN_TOKEN=${services.environment.CONTEMBER_LOGIN_TOKEN} exec ./caddy "\${@:7}" 2> validate.log ;;
			*' exec '*) real ;;
			*) echo "did $*" ;;
		esac`
		const stepsOf = async (commands, config) => {
			fs.writeFileSync(path.join(services.dir, 'Caddyfile'), config)
			const { status, output } = await services.typeWithDocker(docker, commands.replace('/etc/caddy/', ''))
			return [status, ...output.match(/^Saved|(?<=^did compose .*)\b(build|up|force-recreate edge|check)\b/gm) ?? []]
		}
		const mistyped = caddyfile.replace('flag_sessions', 'flag_session')
		assert.deepEqual(await stepsOf(reload, caddyfile), [0, 'up', 'force-recreate edge'])
		assert.deepEqual(await stepsOf(reload, mistyped), [1])
		assert.deepEqual(await stepsOf(upgradeImages, caddyfile), [0, 'Saved', 'build', 'up', 'force-recreate edge', 'up', 'check'])
		assert.deepEqual(await stepsOf(upgradeImages, mistyped), [1, 'Saved', 'build'])
	})

	it('gives each checkout a name of its own, or the exported one', needsCurrentClient, async () => {
		const [first, second] = [await composeProject(), await composeProject()]
		assert.match(first.name, /^contember-[0-9a-f]{8}$/)
		assert.notEqual(first.name, second.name)
		const setUpAgain = `rm .env session.secret\n${setUp}`
		await shell(setUpAgain, first.dir, { COMPOSE_PROJECT_NAME: 'shop' })
		assert.equal((await readCompose(first.dir)).name, 'shop')
	})

	it("records an existing deployment's name as it is, for cron to find", needsCurrentClient, async t => {
		const services = await Services.start(t)
		const link = path.join(newFolder(), 'My Site')
		fs.symlinkSync(services.dir, link)
		const unnamed = fs.readFileSync(`${services.dir}/.env`, 'utf8').replace(/\nCOMPOSE_PROJECT_NAME=.*\n/, '')
		const backUp = () => services.asCron(`${services.dir}/backup > /dev/null`)
		for (const [usualWay, name] of [['true', path.basename(services.dir).toLowerCase()], [`cd '${link}'`, 'mysite'], ['export COMPOSE_PROJECT_NAME=2024', '2024']]) {
			services.editSettings(() => unnamed)
			await services.run(`${usualWay}; docker compose up`)
			assert.match((await backUp()).output, /has no COMPOSE_PROJECT_NAME.*"From 0.3.0 or before"/)

			// From a shell that has another name, and from another checkout that has this one.
			const other = await composeProject()
			fs.writeFileSync(`${other.dir}/.env`, unnamed)
			for (const mistake of ['export COMPOSE_PROJECT_NAME=other', `cd ${other.dir}; export COMPOSE_PROJECT_NAME=${name}`]) {
				const { status, output } = await services.type(`${mistake}\n${recordName}`)
				assert.match(`${status} ${output}`, /^1 .*Nothing was changed/s)
			}
			assert.deepEqual([services, other].map(({ dir }) => fs.readFileSync(`${dir}/.env`, 'utf8')), [unnamed, unnamed])

			await services.run(`${usualWay}\n${recordName}${recordName}`)
			const { volumes, services: { 'contember-engine': { environment } } } = await readCompose(services.dir)
			assert.deepEqual([volumes['postgres-data'].name, environment.TENANT_DB_NAME], [`${name}_postgres-data`, 'contember'])
			assert.deepEqual(await backUp(), { status: 0, output: '' })
		}
	})

	it('gives each project a database of its own', async t => {
		const services = await Services.start(t)
		await services.run('docker compose up')
		await services.createProject('blog')
		await services.createProject('shop')
		await services.run(upgrade) // which has nothing to do here
		await services.wantNotes({ blog: ['of blog'], shop: ['of shop'] })
	})

	it('stops a deployment that has one database, and upgrades it with its data, whatever the slugs', async t => {
		const slugs = ['my-blog', 'shop', 'default', '2024-site', 'Mixed']
		const services = await oneDatabase(t, ...slugs)
		const person = await services.admin.createPerson()
		const [, heading, page] = (await services.type('docker compose up')).output.match(/Follow "([^"]*)" in (\S+?\.md)/)
		await services.run(codeBlocks(firstLink(page, heading), heading, 'sh')[0])
		await services.run(upgrade) // a second time
		await services.createProject('wiki')
		await services.createProject('contember')
		await services.wantNotes({ ...Object.fromEntries(slugs.map(slug => [slug, ['of my-blog']])), wiki: ['of wiki'], contember: ['of contember'] })
		assert.ok((await signIn(services.engine.url, person, { token: services.environment.CONTEMBER_LOGIN_TOKEN })).token)
	})

	it('mends an upgrade that gave every slug a variable', async t => {
		const services = await oneDatabase(t, 'default', '2024-site')
		services.editSettings(text => `${text}\nDEFAULT_DB_NAME=contember\n2024_SITE_DB_NAME=contember\nTENANT_DB_NAME=contember\n`)
		await services.run('docker compose up')
		await services.admin.createProject('later')
		services.editSettings(text => text.replace(/^(DEFAULT|TENANT)_DB_NAME=.*\n/gm, ''))
		await services.run(upgrade)
		await services.createProject('wiki')
		await services.wantNotes({ 'default': ['of default'], '2024-site': ['of default'], 'later': ['of default'], 'wiki': ['of wiki'] })
	})

	it('separates projects, with a backup and a proof', async t => {
		const services = await oneDatabase(t, 'blog', 'shop', '2024-site')
		await services.run(upgrade)
		const areSeparate = (...slugs) => Promise.all(slugs.map(slug => isSeparate(services, slug)))

		// A copy that the engine does not use is no proof, and neither is the shared database.
		await services.run('docker compose stop contember-engine; docker compose exec -T postgres createdb -U contember -T contember shop; docker compose start')
		assert.deepEqual(await areSeparate('shop', 'blog', 'contember'), [false, false, false])
		const { status, output } = await services.type(separate)
		assert.ok(status !== 0 && output.includes('already exists'), output)
		await services.write('blog', 'shared')
		await services.wantNotes({ shop: ['of blog', 'shared'] })

		await services.run(`slug=shop\n${setAside}\nsleep 1\n${separate}`)
		await services.run(`sleep 1\n${forSlug('2024-site', separate)}`)
		assert.deepEqual(await areSeparate('shop', '2024-site', 'blog'), [true, true, false])
		await services.write('2024-site', 'own')
		await services.deleteNote('shop', 'of blog')
		await services.deleteNote('blog', 'shared')
		await services.wantNotes({ 'blog': ['of blog'], 'shop': ['shared'], '2024-site': ['of blog', 'own', 'shared'] })

		const backup = path.join(services.dir, services.backups().at(-1))
		assert.equal(fs.statSync(backup).mode & 0o077, 0)
		await services.restore(backup)
		assert.equal(await services.run("docker compose exec -T postgres psql -U contember -Atc 'SELECT count(*) FROM stage_live.note'"), '2\n')
	})

	it('gives a project that looks empty its rows again, and no later project', async t => {
		const services = await looksEmpty(t, 'default', 'shop')
		for (const slug of ['default', 'shop']) {
			assert.match(await services.run(forSlug(slug, findRows)), /UPDATE 1/)
		}
		await services.createProject('later')
		await services.wantNotes({ default: ['of default'], shop: ['of default'], later: ['of later'] })
	})

	it('proves nothing of a database that the engine has made', async t => {
		const services = await looksEmpty(t, 'blog', 'shop')
		await services.run(forSlug('blog', findRows))
		const { status, output } = await services.type(separate)
		assert.ok(status !== 0 && output.includes('already exists'), output)
		await services.run(`psql -U contember -d shop -c "UPDATE system.stage SET name = 'Separate'"`) // as an earlier proof has left it
		assert.equal(await isSeparate(services, 'shop'), false)

		await services.run(`slug=shop\n${setAside}\nsleep 1\n${separate}`)
		assert.equal(await isSeparate(services, 'shop'), true)
		await services.deleteNote('blog', 'of blog')
		await services.wantNotes({ blog: [], shop: ['of blog'] })
	})

	it('keeps no part of a dump as its backup, and then separates nothing', async t => {
		const services = await oneDatabase(t, 'blog', 'shop')
		await services.run(upgrade)
		for (const status of [1, 0]) {
			const breaking = `if [ "$5" = pg_dumpall ]; then real | sed -n 1,500p; exit ${status}; else real; fi`
			assert.notEqual((await services.typeWithDocker(breaking, separate)).status, 0)
			assert.deepEqual(services.backups(), [])
			assert.equal(await isSeparate(services, 'shop'), false)
		}
		await services.wantNotes({ shop: ['of blog'] })
	})

	it('changes nothing for a slug that is mistyped, or shares its line', async t => {
		const services = await oneDatabase(t, 'my-blog', 'a-b', 'a_b')
		await services.run(upgrade)
		const state = () => services.run(`cat .env; ls; psql -U contember -Atc 'SELECT datname FROM pg_database' -c 'SELECT slug, config FROM tenant.project'`)
		const before = await state()
		for (const [slug, similar] of [['my_blog', 'my-blog'], ['My-blog', 'my-blog'], ['blog', 'none'], ['a-b', 'a.b a.b']]) {
			const { status, output } = await services.type(forSlug(slug, separate))
			assert.notEqual(status, 0)
			assert.match(output, new RegExp(`Nothing was changed.*: ${similar}$`, 'm'))
			assert.equal(await isSeparate(services, slug), false)
		}
		assert.equal(await state(), before)
		await services.wantNotes({ 'my-blog': ['of my-blog'], 'a_b': ['of my-blog'] })
	})

	it('has commands, a Caddyfile and health checks that work', needs22, async () => {
		const [url, healthPort] = [`http://127.0.0.1:${await freePort()}`, await freePort()]
		const loginToken = await admin.createKey(['login'], false)
		const settings = { API_HOST: url, CONTEMBER_ROOT_TOKEN: engine.rootToken, CONTEMBER_LOGIN_TOKEN: loginToken }
		let { dir, services, secrets } = await composeProject(settings)
		let caddyfile = fs.readFileSync('../examples/compose/Caddyfile', 'utf8')
		const local = text => withAddresses(text.replace(/:8080\b/, `:${healthPort}`).replace('http://127.0.0.1:4000', engine.url), engine.url, url)
			.replace(/\/run\/secrets\/(\w+)/g, (_, name) => secrets[services.edge.secrets.find(it => it.source === name).source].file)
		const cli = command => shell(
			local(command.replace('docker compose run --rm cli', services.cli.entrypoint.join(' '))),
			dir, { PATH: `${scratch}:${process.env.PATH}`, ...services.cli.environment },
		)
		const healthCheck = ({ healthcheck }) => shell(local([healthcheck.test].flat().at(-1)), dir)

		const [createKey, , check] = composeCommands.split(' &&\n')
		await healthCheck(services['contember-engine'])
		await cli(createKey)
		await assert.rejects(healthCheck(services.edge))
		let edge
		const recreateEdge = async () => {
			await edge?.stop()
			edge = await startCaddy(local(caddyfile), services.edge.environment, { dir })
		}
		await recreateEdge()
		await healthCheck(services.edge)
		assert.doesNotMatch(await cli(check), /FAIL|SKIP/)
		const session = await signIn(url, await admin.createPerson(), { token: loginToken, from: randomIP() })
		assert.match(session.token, /^cseal2_/)

		const [, noteId, makeKey, switchKey, disable] = codeBlocks('docs/operations.md', 'Rotate the key', 'sh')
		const old = await cli(noteId + makeKey + switchKey.replace('./caddy reload --force', 'echo "$old"'))
		await recreateEdge()
		assert.match(await cli(`old=${old}${disable}`), /^Disabled/)
		assert.doesNotMatch(await cli(check), /FAIL|SKIP/)
		const statusOf = async session => (await graphql(`${url}/tenant`, '{ me { id } }', session)).status
		assert.equal(await statusOf(session), 200)

		const secretChange = ['docs/sessions.md', 'Change the session secret']
		await shell(codeBlocks(...secretChange, 'sh')[0], dir)
		override(dir, secondSecret);
		({ services, secrets } = await readCompose(dir, settings))
		const statuses = []
		for (const line of codeBlocks(...secretChange, 'caddyfile')) {
			caddyfile = caddyfile.replace(/session_secret \{.*\n/, line.replace(/file\.(\w+)\.secret/g, 'file./run/secrets/$1_secret'))
			await recreateEdge()
			statuses.push([await statusOf(session), await statusOf(await signIn(url, await admin.createPerson(), { from: randomIP() }))])
		}
		assert.deepEqual(statuses, [[200, 200], [200, 200], [401, 200]])
	})
}
