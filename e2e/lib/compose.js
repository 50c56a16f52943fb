import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import yaml from 'js-yaml'
import { Admin, graphql } from './api.js'
import { confined } from './confine.js'
import { codeBlocks } from './docs.js'
import { newFolder } from './edge.js'
import { startEngine, startPostgres } from './engine.js'
import { freePort, scratch, shell, typed } from './processes.js'

const { E2E_COMPOSE } = process.env
const [newVolume] = codeBlocks('docs/operations.md', 'Restore in Docker Compose', 'yaml')
export const [checkBackup, restoreSteps] = codeBlocks('docs/operations.md', 'Restore in Docker Compose', 'sh')

export const readCompose = async (dir, env) => yaml.load(await shell('$E2E_COMPOSE --profile cli config', dir, { E2E_COMPOSE, ...env }))

/** Copies the example, writes its settings, and returns the file as Compose reads it. */
export async function composeProject(env) {
	const dir = newFolder()
	for (const name of ['compose.yaml', 'backup', 'restore']) {
		fs.cpSync(`../examples/compose/${name}`, path.join(dir, name))
	}
	await shell(codeBlocks('docs/deployment.md', 'Docker Compose', 'sh')[0], dir)
	return { dir, ...await readCompose(dir, env) }
}

/** Merges lines from the manual into a project's compose.override.yaml. */
export function override(dir, lines) {
	const isMap = value => value?.constructor === Object
	const merge = (a, b) => isMap(a) && isMap(b) ? { ...a, ...Object.fromEntries(Object.keys(b).map(key => [key, merge(a[key], b[key])])) } : b
	const file = path.join(dir, 'compose.override.yaml')
	fs.writeFileSync(file, fs.existsSync(file) ? yaml.dump(merge(yaml.load(fs.readFileSync(file, 'utf8')), yaml.load(lines))) : lines)
}

/** The example's PostgreSQL and engine, outside Docker. bin/docker passes Compose's commands on to it. */
export class Services {
	#volumes = {} // each is a PostgreSQL, of which only the mounted one can be reached
	#bin = fs.mkdtempSync(path.join(scratch, 'bin'))

	/** Starts only PostgreSQL. */
	static async start(t) {
		const self = Object.assign(new Services(), await composeProject())
		self.server = http.createServer((request, response) => self.#obeyFor(request.headers, request.url.slice(1)).then(
			reply => response.end(reply), error => response.writeHead(500).end(t.diagnostic(String(error)))))
		await once(self.server.listen(0, '127.0.0.1'), 'listening')
		fs.writeFileSync(path.join(self.#bin, 'docker'), `#!/bin/sh
			export PATH='${process.env.PATH}' E2E_COMPOSE='${E2E_COMPOSE}' SERVICES_URL=http://127.0.0.1:${self.server.address().port}
			exec ${path.resolve('bin/docker')} "$@"`, { mode: 0o755 })
		await self.#obey('up-postgres')
		t.after(async () => {
			await Promise.all([self.server.close(), self.engine?.stop()])
			await Promise.all(Object.values(self.#volumes).map(postgres => postgres.stop()))
		})
		return self
	}

	/** Containers belong to the project that has brought them up. Under another name, there are none. */
	async #obeyFor({ project, folder }, command) {
		if (command.startsWith('up')) {
			this.owner = { project, folder }
		}
		if (command === 'folder') {
			return this.owner.folder
		}
		const isOthers = this.owner && this.owner.project !== project
		return isOthers ? undefined : this.#obey(command)
	}

	/** As in Compose, only "up" gives a service what the files say now. "start" and "restart" keep the environment that it had. */
	async #obey(command) {
		switch (command) {
			case 'exec-engine':
				return `${this.engine.url} ${this.engine.rootToken}`
			case 'exec-postgres':
				return this.postgres && `${this.postgres.port} ${this.postgres.password}`
			case 'ps':
				return this.engine && `${this.engine.pid}\n`
			case 'up-postgres':
				return this.#mountVolume()
			case 'down':
				this.postgres = undefined
				return this.#obey('stop')
			case 'stop':
				await this.engine?.stop()
				this.engine = undefined
				return
			case 'up':
				await this.#mountVolume()
		}
		const environment = command === 'up' ? (await readCompose(this.dir)).services['contember-engine'].environment : this.environment
		if (!this.engine || command === 'restart' || !isDeepStrictEqual(environment, this.environment) || this.enginesPostgres !== this.postgres) {
			await this.startEngine(environment)
		}
	}

	/** A new volume gets what the image puts there. */
	async #mountVolume() {
		const { environment, volumes } = (await readCompose(this.dir, { TENANT_DB_NAME: 'any' })).services.postgres
		assert.equal(volumes.length, 1)
		const name = volumes[0].source ?? volumes[0].split(':')[0]
		const isNew = !this.#volumes[name]
		this.postgres = this.#volumes[name] ??= await startPostgres(environment.POSTGRES_PASSWORD)
		if (isNew) {
			await this.run(`createdb -U contember ${environment.POSTGRES_DB}`)
		}
	}

	/** The engine keeps its address, as a container keeps its name. */
	async startEngine(environment) {
		await this.engine?.stop()
		this.environment = environment
		this.enginesPostgres = this.postgres
		this.enginePort ??= await freePort()
		this.engine = await startEngine({ ...environment, DEFAULT_DB_HOST: '127.0.0.1', DEFAULT_DB_PORT: this.postgres.port, CONTEMBER_PORT: this.enginePort })
		this.admin = new Admin(this.engine)
	}

	/** Is `typed` in the example's folder. A test's own psql reaches the mounted volume. */
	type(commands) {
		const env = { PATH: `${this.#bin}:${process.env.PATH}`, PGHOST: '127.0.0.1', PGPORT: this.postgres?.port, PGPASSWORD: this.postgres?.password }
		return typed(commands, this.dir, env)
	}

	/** Runs a command as cron does: in sh, in another folder, and with few variables. The host's PostgreSQL programs fail there. */
	async asCron(command) {
		const bin = fs.mkdtempSync(path.join(scratch, 'bin'))
		for (const name of ['psql', 'pg_dump', 'pg_dumpall']) {
			fs.writeFileSync(path.join(bin, name), '#!/bin/sh\nexit 9', { mode: 0o755 })
		}
		return typed('sh -c "$COMMAND"', bin, { PATH: `${this.#bin}:${bin}:/usr/bin:/bin`, COMMAND: confined(command) })
	}

	/** Is `type` with a shell script in the place of docker, in which `real` runs the same command unchanged. */
	typeWithDocker(script, commands) {
		const bin = fs.mkdtempSync(path.join(scratch, 'bin'))
		fs.writeFileSync(path.join(bin, 'docker'), `#!/usr/bin/env bash\nargs=("$@")\nreal() { ${this.#bin}/docker "\${args[@]}"; }\n${script}`, { mode: 0o755 })
		return this.type(`PATH=${bin}:$PATH\n${commands}`)
	}

	/** Is `type` for commands that must succeed. Returns their output. */
	async run(commands) {
		const { status, output } = await this.type(commands)
		assert.equal(status, 0, output)
		return output
	}

	/** Lists whole and broken backups, the oldest first. */
	backups = () => fs.readdirSync(this.dir).filter(name => /^(backup-|incomplete)/.test(name)).sort()

	/** Takes the manual's step for an empty PostgreSQL. */
	chooseNewVolume() {
		override(this.dir, newVolume.replaceAll('data-2', `data-${Object.keys(this.#volumes).length + 1}`))
	}

	/** Takes the manual's steps for a restore, and returns their output. */
	restore(file, steps = restoreSteps) {
		this.chooseNewVolume()
		return this.run(`backup=${file}\n${steps}`)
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
