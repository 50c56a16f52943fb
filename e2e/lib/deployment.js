import assert from 'node:assert/strict'
import fs from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { graphql, randomIP, signIn } from './api.js'
import { Machine } from './machine.js'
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

	static async create(t, population, Kind = Machine) {
		const self = Object.assign(new Deployment(), population, { tokens: { ...population.tokens }, edges: [] })
		self.variables = { CONTEMBER_ADMIN_TOKEN: self.engine.rootToken, CONTEMBER_LOGIN_TOKEN: self.tokens['login token'] }
		while (self.edges.length < 2) {
			self.edges.push(new Kind(self, `http://127.0.0.1:${await freePort()}`, await freePort()))
		}
		t.after(() => Promise.all(self.edges.map(edge => edge.shutDown())))
		await Promise.all(self.edges.map(edge => edge.boot()))
		return self
	}

	/** Copies those of some files that the first edge has to the second. */
	async copy(...names) {
		const [first, second] = this.edges
		for (const name of names.filter(name => fs.existsSync(first.file(name)))) {
			await second.receive(first.file(name))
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
