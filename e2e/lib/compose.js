import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import yaml from 'js-yaml'
import { Admin, graphql } from './api.js'
import { codeBlocks } from './docs.js'
import { newFolder } from './edge.js'
import { startEngine, startPostgres } from './engine.js'
import { shell, typed } from './processes.js'

const { E2E_COMPOSE } = process.env

export const readCompose = async (dir, env) => yaml.load(await shell('$E2E_COMPOSE --profile cli config', dir, { E2E_COMPOSE, ...env }))

/** Copies the example, writes its settings, and returns the file as Compose reads it. */
export async function composeProject(env) {
	const dir = newFolder()
	fs.cpSync('../examples/compose/compose.yaml', path.join(dir, 'compose.yaml'))
	await shell(codeBlocks('docs/deployment.md', 'Docker Compose', 'sh')[0], dir)
	return { dir, ...await readCompose(dir, env) }
}

/** The example's PostgreSQL and engine, outside Docker. bin/docker passes Compose's commands on to it. */
export class Services {
	static async start(t) {
		const self = Object.assign(new Services(), await composeProject())
		self.server = http.createServer((request, response) => self.#obey(request.url.slice(1)).then(
			reply => response.end(reply), error => response.writeHead(500).end(t.diagnostic(String(error)))))
		await once(self.server.listen(0, '127.0.0.1'), 'listening')
		await self.loseDatabases()
		t.after(() => Promise.all([self.server.close(), self.engine?.stop()]))
		return self
	}

	/** Leaves no engine running, and PostgreSQL as its image starts it on a new volume. */
	async loseDatabases() {
		await this.#obey('stop')
		await this.postgres?.stop()
		const { POSTGRES_PASSWORD, POSTGRES_DB } = this.services.postgres.environment
		this.postgres = await startPostgres(POSTGRES_PASSWORD)
		await this.run(`createdb -U contember ${POSTGRES_DB}`)
	}

	/** As in Compose, only "up" gives the engine what the files say now. "start" and "restart" keep the environment that it had. */
	async #obey(command) {
		if (command === 'exec') {
			return `${this.engine.url} ${this.engine.rootToken}`
		}
		if (command === 'stop') {
			await this.engine?.stop()
			this.engine = undefined
			return
		}
		const environment = command === 'up' ? (await readCompose(this.dir)).services['contember-engine'].environment : this.environment
		if (!this.engine || command === 'restart' || !isDeepStrictEqual(environment, this.environment)) {
			await this.startEngine(environment)
		}
	}

	async startEngine(environment) {
		await this.engine?.stop()
		this.environment = environment
		this.engine = await startEngine({ ...environment, DEFAULT_DB_HOST: '127.0.0.1', DEFAULT_DB_PORT: this.postgres.port })
		this.admin = new Admin(this.engine)
	}

	/** Is `typed` in the example's folder. */
	type(commands) {
		const env = {
			PATH: `${path.resolve('bin')}:${process.env.PATH}`, E2E_COMPOSE, SERVICES_URL: `http://127.0.0.1:${this.server.address().port}`,
			PGHOST: '127.0.0.1', PGPORT: this.postgres.port, PGPASSWORD: this.postgres.password,
		}
		return typed(commands, this.dir, env)
	}

	/** Is `type` for commands that must succeed. Returns their output. */
	async run(commands) {
		const { status, output } = await this.type(commands)
		assert.equal(status, 0, output)
		return output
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

	#content = (slug, query) => this.admin.run(query, {}, `/content/${slug}/live`)

	write = (slug, text) => this.#content(slug, `mutation { createNote(data: {text: "${text}"}) { ok } }`)

	async deleteNote(slug, text) {
		const [{ id }] = await this.#content(slug, `{ listNote(filter: {text: {eq: "${text}"}}) { id } }`)
		await this.#content(slug, `mutation { deleteNote(by: {id: "${id}"}) { ok } }`)
	}

	/** Checks each project's rows, which it reads with a key for that project alone. */
	async wantNotes(bySlug) {
		const found = {}
		for (const slug of Object.keys(bySlug)) {
			const reply = await graphql(`${this.engine.url}/content/${slug}/live`, '{ listNote { text } }', await this.admin.createVisitorKey(slug))
			found[slug] = reply.data?.listNote.map(note => note.text).sort() ?? reply.body
		}
		assert.deepEqual(found, bySlug)
	}
}
