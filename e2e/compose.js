// No container runs. Each service's command does, with the environment that Compose gives it.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import yaml from 'js-yaml'
import { Admin, graphql, randomIP, signIn } from './lib/api.js'
import { codeBlocks, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy } from './lib/edge.js'
import { startEngine, startPostgres } from './lib/engine.js'
import { freePort, scratch, shell } from './lib/processes.js'

const [writeSettings, composeCommands] = codeBlocks('docs/deployment.md', 'Docker Compose', 'sh')
const [upgrade, separateProjects] = codeBlocks('docs/upgrading.md', 'Upgrade the Compose example', 'sh')

const readCompose = async (dir, env) => yaml.load(await shell('docker-compose --profile cli config', dir, env))

/** Copies the example, writes its settings, and returns the file as Compose reads it. */
async function composeProject(env) {
	const dir = newFolder()
	fs.cpSync('../examples/compose/compose.yaml', path.join(dir, 'compose.yaml'))
	await shell(writeSettings, dir)
	return { dir, ...await readCompose(dir, env) }
}

/** The example's PostgreSQL and engine, outside Docker. */
class Services {
	static async start(t) {
		const self = Object.assign(new Services(), await composeProject())
		const { POSTGRES_PASSWORD, POSTGRES_DB } = self.services.postgres.environment
		self.postgres = await startPostgres(POSTGRES_PASSWORD)
		await self.run(`createdb -U contember ${POSTGRES_DB}`)
		t.after(() => self.engine?.stop())
		return self
	}

	/** Runs commands. "docker compose" reads the file as the real one does, and runs only those of exec. */
	run(commands) {
		const docker = `docker() { docker-compose config --quiet && if [ "$2" = exec ]; then "\${@:5}"; fi; }\n`
		return shell(docker + commands, this.dir, { PGHOST: '127.0.0.1', PGPORT: this.postgres.port, PGPASSWORD: this.postgres.password })
	}

	/** Starts the engine anew, by default with what the files say now. */
	async up(environment) {
		environment ??= (await readCompose(this.dir)).services['contember-engine'].environment
		await this.engine?.stop()
		this.engine = await startEngine({ ...environment, DEFAULT_DB_HOST: '127.0.0.1', DEFAULT_DB_PORT: this.postgres.port })
		this.admin = new Admin(this.engine)
	}

	editSettings(edit) {
		const file = path.join(this.dir, '.env')
		fs.writeFileSync(file, edit(fs.readFileSync(file, 'utf8')))
	}

	async createProject(slug) {
		await this.admin.createProject(slug)
		await this.admin.addNotes(slug)
		await this.write(slug, `of ${slug}`)
	}

	write = (slug, text) => this.admin.run(`mutation { createNote(data: {text: "${text}"}) { ok } }`, {}, `/content/${slug}/live`)

	/** Reads a project's rows with a key for that project alone. */
	async notes(slug) {
		const reply = await graphql(`${this.engine.url}/content/${slug}/live`, '{ listNote { text } }', await this.admin.createVisitorKey(slug))
		return reply.data?.listNote.map(note => note.text).sort() ?? reply.body
	}
}

export default ({ engine, admin, needs22 }) => {
	it('publishes only the edge, and gives it no admin token', async () => {
		const { services } = await composeProject()
		assert.deepEqual(Object.keys(services).filter(name => services[name].ports), ['edge'])
		assert.equal(services.cli.environment.CONTEMBER_ADMIN_TOKEN, services['contember-engine'].environment.CONTEMBER_ROOT_TOKEN)
		assert.deepEqual(Object.keys(services.edge.environment), ['API_HOST', 'CONTEMBER_LOGIN_TOKEN'])
	})

	it('gives each project a database of its own', async t => {
		const services = await Services.start(t)
		await services.up()
		await services.createProject('blog')
		await services.createProject('shop')
		await services.run(upgrade) // which has nothing to do here
		await services.up()
		for (const slug of ['blog', 'shop']) {
			assert.deepEqual(await services.notes(slug), [`of ${slug}`])
		}
	})

	it('stops a deployment that has one database, and upgrades it with its data', async t => {
		const services = await Services.start(t)
		// Users have databases that were made with these settings. Never change them.
		const { TENANT_DB_NAME, CONTEMBER_DB_NAME, ...others } = services.services['contember-engine'].environment
		await services.up({ ...others, DEFAULT_DB_NAME: 'contember' })
		services.editSettings(text => text.replace(/^TENANT_DB_NAME=.*\n/m, '').trimEnd())
		await services.createProject('my-blog')
		await services.admin.createProject('shop')
		const person = await services.admin.createPerson()

		await assert.rejects(services.up(), /Upgrade the Compose example" in docs\/upgrading\.md/)
		await services.run(upgrade)
		await services.up()
		for (const slug of ['wiki', 'contember']) {
			await services.createProject(slug)
			assert.deepEqual(await services.notes(slug), [`of ${slug}`])
		}
		assert.deepEqual([await services.notes('my-blog'), await services.notes('shop')], [['of my-blog'], ['of my-blog']])
		assert.ok((await signIn(services.engine.url, person, { token: others.CONTEMBER_LOGIN_TOKEN })).token)

		await services.engine.stop()
		await services.run(upgrade + separateProjects)
		services.editSettings(text => text.replace('SHOP_DB_NAME=contember\n', ''))
		await services.up()
		await services.write('shop', 'of shop')
		assert.deepEqual(
			[await services.notes('my-blog'), await services.notes('shop'), await services.notes('wiki')],
			[['of my-blog'], ['of my-blog', 'of shop'], ['of wiki']],
		)
	})

	it('has commands, a Caddyfile and health checks that work', needs22, async () => {
		const [url, healthPort] = [`http://127.0.0.1:${await freePort()}`, await freePort()]
		const loginToken = await admin.createKey(['login'], false)
		const { dir, services, secrets } = await composeProject({ API_HOST: url, CONTEMBER_ROOT_TOKEN: engine.rootToken, CONTEMBER_LOGIN_TOKEN: loginToken })
		const local = text => withAddresses(text.replace(/:8080\b/, `:${healthPort}`).replace('http://127.0.0.1:4000', engine.url), engine.url, url)
			.replace(/\/run\/secrets\/(\w+)/g, (_, name) => secrets[services.edge.secrets.find(it => it.source === name).source].file)
		const cli = command => shell(
			local(command.replace('docker compose run --rm cli', services.cli.entrypoint.join(' '))),
			dir, { PATH: `${scratch}:${process.env.PATH}`, ...services.cli.environment },
		)
		const healthCheck = ({ healthcheck }) => shell(local([healthcheck.test].flat().at(-1)), dir)

		const [createKey, , check] = composeCommands.split('\n')
		await healthCheck(services['contember-engine'])
		await cli(createKey)
		await assert.rejects(healthCheck(services.edge))
		const startEdge = () => startCaddy(local(fs.readFileSync('../examples/compose/Caddyfile', 'utf8')), services.edge.environment, { dir })
		const { stop } = await startEdge()
		await healthCheck(services.edge)
		assert.doesNotMatch(await cli(check), /FAIL|SKIP/)
		const session = await signIn(url, await admin.createPerson(), { token: loginToken, from: randomIP() })
		assert.match(session.token, /^cseal2_/)

		const [, noteId, makeKey, switchKey, disable] = codeBlocks('docs/operations.md', 'Rotate the key', 'sh')
		const old = await cli(noteId + makeKey + switchKey.replace('./caddy reload --force', 'echo "$old"'))
		await stop()
		await startEdge()
		assert.match(await cli(`old=${old}${disable}`), /^Disabled/)
		assert.doesNotMatch(await cli(check), /FAIL|SKIP/)
		assert.equal((await graphql(`${url}/tenant`, '{ me { id } }', session)).status, 200)
	})
}
