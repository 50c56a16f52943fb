import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import path from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { graphql, randomIP, signIn } from './api.js'
import { withAddresses } from './docs.js'
import { caddy, newFolder, startCaddy } from './edge.js'
import { freePort } from './processes.js'

/** A reload closes open connections, so a request that comes just after it may get no reply. */
async function despiteReload(send, tries = 5) {
	try {
		return await send()
	} catch (error) {
		assert.ok(tries > 1 && ['ECONNRESET', 'EPIPE'].includes(error.code), error)
		return sleep(50).then(() => despiteReload(send, tries - 1))
	}
}

/** One of a deployment's machines, with a folder and a Caddy. */
class Machine {
	constructor(deployment, url, adminPort) {
		Object.assign(this, { deployment, url, adminPort, dir: newFolder() })
	}

	file = name => path.join(this.dir, name)
	local = text => withAddresses(text, this.deployment.engine.url, this.url)

	async restart(site, binary = caddy) {
		await this.log?.stop()
		this.log = await startCaddy(this.local(site), {}, { dir: this.dir, globals: `admin 127.0.0.1:${this.adminPort}`, binary })
	}

	edit(pattern, replacement) {
		const config = fs.readFileSync(this.file('Caddyfile'), 'utf8')
		assert.match(config, pattern)
		fs.writeFileSync(this.file('Caddyfile'), config.replace(pattern, replacement))
		return this
	}

	writeSite = site => this.edit(/^\s*http:\/\/.*/ms, () => `\n${this.local(site)}`)
	addOption = line => this.edit(/api_key.*\n/, `$&${line}`)

	/**
	 * Runs commands at a terminal, which goes on after an error as an operator's does. The
	 * variable `old` lasts from one call to the next. Returns the last status and the screen.
	 */
	async type(commands, answer = '') {
		const script = `old=$(cat .old 2>/dev/null)\n${this.local(commands)}\nstatus=$?; echo "$old" > .old; exit $status`
		const env = { PATH: process.env.PATH, HOME: this.dir, SHELL: '/bin/bash', ...this.deployment.variables }
		const child = spawn('script', ['-qec', script, '/dev/null'], { cwd: this.dir, env, timeout: 60_000 })
		let screen = ''
		child.stdout.on('data', chunk => (screen += chunk).endsWith('[y/N] ') && child.stdin.write(`${answer}\n`))
		const [stderr, [status]] = await Promise.all([text(child.stderr), once(child, 'close')])
		this.deployment.wantNoSecretLost()
		return { status, screen: screen + stderr }
	}

	/** Is `type` for commands that must succeed. Returns the screen. */
	async run(commands, answer) {
		const { status, screen } = await this.type(commands, answer)
		assert.equal(status, 0, screen)
		return screen
	}
}

/** Two edges before an engine with two projects, and those who call it. */
export class Deployment {
	#secrets = new Set()

	/** Makes what the engine has before any edge: each test's deployment can share it. */
	static async populate(admin) {
		const projects = { blog: await admin.createProject(), shop: await admin.createProject() }
		const tokens = { 'no token': undefined, 'login token': await admin.createKey(['login'], false), 'deploy token': projects.blog.deployToken }
		for (const [name, { slug }] of Object.entries(projects)) {
			await admin.addNotes(slug)
			await admin.run(`mutation { createNote(data: {text: "${name}"}) { ok } }`, {}, `/content/${slug}/live`)
			tokens[`${name}'s public token`] = (await admin.createVisitorKey(slug)).token
		}
		const editor = await admin.createPerson()
		await admin.addMember(projects.shop.slug, editor, 'visitor')
		tokens['raw session'] = (await signIn(admin.engine.url, editor, { token: tokens['login token'] })).token
		return { engine: admin.engine, projects, editor, tokens }
	}

	static async create(t, population) {
		const self = Object.assign(new Deployment(), population, { tokens: { ...population.tokens }, edges: [] })
		self.variables = { CONTEMBER_ADMIN_TOKEN: self.engine.rootToken, CONTEMBER_LOGIN_TOKEN: self.tokens['login token'] }
		while (self.edges.length < 2) {
			self.edges.push(new Machine(self, `http://127.0.0.1:${await freePort()}`, await freePort()))
		}
		t.after(() => Promise.all(self.edges.map(edge => edge.log?.stop())))
		return self
	}

	/** Copies those of some files that the first edge has to the second. */
	copy(...names) {
		const [first, second] = this.edges
		for (const name of names.filter(name => fs.existsSync(first.file(name)))) {
			fs.copyFileSync(first.file(name), second.file(name))
		}
	}

	/** Gives --edge once for each edge. */
	forAllEdges = command => command.replace(/--edge \S+/, this.edges.map(edge => `--edge ${edge.url}`).join(' '))

	/** Each secret that was ever in a file must still be in one. */
	wantNoSecretLost() {
		const present = this.edges.flatMap(edge => fs.readdirSync(edge.dir).filter(name => /\.(key|secret)/.test(name))
			.map(name => fs.readFileSync(edge.file(name), 'utf8')).filter(Boolean)) // one may be empty while it is written
		present.forEach(secret => this.#secrets.add(secret))
		assert.ok([...this.#secrets].every(secret => present.includes(secret)), 'the only copy of a secret is gone')
	}

	/** Signs the editor in through the app, and returns the token. */
	async signIn(edge, options) {
		const { token } = await despiteReload(() => signIn(edge.url, this.editor, { token: this.tokens['login token'], from: randomIP(), ...options }))
		assert.ok(token)
		return token
	}

	/** Tries what a token can do at an edge, and names it. */
	async #access(edge, token) {
		const ask = (path, query) => despiteReload(() => graphql(edge.url + path, query, { token, from: randomIP() }))
		const { status, data } = await ask('/tenant', '{ me { roles person { id } } }')
		const rights = status === 200 ? data.me.roles.filter(role => role !== 'person') : [status]
		if (data?.me.person) {
			rights.push(data.me.person.id === this.editor.id ? 'editor' : 'somebody else')
		}
		for (const [name, { slug }] of Object.entries(this.projects)) {
			const notes = (await ask(`/content/${slug}/live`, '{ listNote { text } }')).data?.listNote ?? []
			rights.push(...notes.map(note => `reads ${note.text}`))
			const migration = await ask(`/system/${slug}`, 'mutation { migrate(migrations: []) { ok } }')
			rights.push(...migration.data?.migrate ? [`deploys ${name}`] : [])
		}
		return rights.join(', ')
	}

	/** Checks the access of every caller: at both edges, or with a second argument at each. */
	async wantAccess(first, second = first) {
		const at = async edge => Object.fromEntries(await Promise.all(
			Object.entries(this.tokens).map(async ([caller, token]) => [caller, await this.#access(edge, token)])))
		assert.deepEqual(await Promise.all(this.edges.map(at)), [first, second])
	}
}
