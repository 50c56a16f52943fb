import assert from 'node:assert/strict'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import net from 'node:net'
import { text } from 'node:stream/consumers'
import { randomToken } from './engine.js'

/** An address that no earlier run is likely to have used. It is only ever claimed, never dialled. */
export const randomIP = () => `11.${randomInt(256)}.${randomInt(256)}.${randomInt(1, 255)}`

export const randomPrivateIP = () => `192.168.${randomInt(256)}.${randomInt(1, 255)}`

/** Opens a connection that the edge sees as coming from an address. */
export function connectAs(from, { port, hostname }) {
	const socket = net.connect(port, hostname)
	socket.write(`PROXY ${net.isIPv6(from) ? `TCP6 ${from} ::1` : `TCP4 ${from} 127.0.0.1`} 50000 80\r\n`)
	return socket
}

/** Sends a GraphQL request. With `from`, the edge sees that address as its peer. */
export async function graphql(url, query, { variables, token, from, headers, path, method = 'POST' } = {}) {
	const target = new URL(url)
	const request = (target.protocol === 'https:' ? https : http).request(target, {
		method,
		path: (path ?? target.pathname) + (method === 'GET' ? `?query=${encodeURIComponent(query)}` : ''),
		signal: AbortSignal.timeout(30_000),
		headers: { 'Content-Type': 'application/json', ...token && { Authorization: `Bearer ${token}` }, ...headers },
		...from && { createConnection: () => connectAs(from, target) },
	})
	request.end(method === 'GET' ? undefined : JSON.stringify({ query, variables }))
	const [response] = await once(request, 'response')
	const body = await text(response)
	return { status: response.statusCode, headers: response.headers, body, ...body && JSON.parse(body) }
}

/** Sets things up at the engine, as its root. */
export class Admin {
	constructor(engine) {
		this.engine = engine
	}

	request(query, variables, path = '/tenant') {
		return graphql(this.engine.url + path, query, { variables, token: this.engine.rootToken })
	}

	/** Returns the one field that the operation asks for. */
	async run(...args) {
		const reply = await this.request(...args)
		const [field] = Object.values(reply.data ?? {})
		assert.ok(!reply.errors && field?.ok !== false, reply.body)
		return field
	}

	async hasAuditLog() {
		const reply = await this.request('{ authLog(limit: 1) { hasMore } }')
		assert.ok(reply.data || reply.body.includes('Cannot query field'), reply.body)
		return Boolean(reply.data)
	}

	async createKey(roles, flagged) {
		const { result } = await this.run(`mutation($roles: [String!]) {
			createGlobalApiKey(description: "e2e", roles: $roles ${flagged ? ', options: {trustForwardedClientInfo: true}' : ''}) {
				ok result { apiKey { token } }
			}
		}`, { roles })
		return result.apiKey.token
	}

	/** Returns the id of a permanent key that is enabled. */
	async keyId(token) {
		const { id } = (await graphql(`${this.engine.url}/tenant`, '{ me { id } }', { token })).data.me
		const { data } = await this.request('{ globalApiKeys { id identity { id } } projects { apiKeys { id identity { id } } } }')
		return [...data.globalApiKeys, ...data.projects.flatMap(project => project.apiKeys)].find(key => key.identity.id === id).id
	}

	async createPerson() {
		const person = { email: `${randomToken().slice(0, 12)}@example.com`, password: `Aa1!${randomToken().slice(0, 20)}` }
		const { result } = await this.run(`mutation($email: String!, $password: String!) {
			signUp(email: $email, password: $password) { ok error { code } result { person { id identity { id } } } }
		}`, person)
		return { ...person, id: result.person.id, identity: result.person.identity.id }
	}

	async createProject(slug = `e2e${randomToken().slice(0, 8)}`) {
		const { result } = await this.run(`mutation($slug: String!) {
			createProject(projectSlug: $slug) { ok error { code } result { deployerApiKey { token } } }
		}`, { slug })
		return { slug, deployToken: result.deployerApiKey.token }
	}

	/** Returns the slug of a new project that has `noteMigration(...more)`. */
	async createNoteProject(...more) {
		const { slug } = await this.createProject()
		await this.addNotes(slug, ...more)
		return slug
	}

	addNotes(slug, ...more) {
		return this.run(...noteMigration(...more), `/system/${slug}`)
	}

	/** Returns the id and the token of a new key with a project's role `visitor`. */
	async createVisitorKey(slug, { description = 'e2e', flagged } = {}) {
		const { result } = await this.run(`mutation($slug: String!, $description: String!) {
			createApiKey(
				projectSlug: $slug, description: $description, memberships: [{role: "visitor", variables: []}]
				${flagged ? 'options: {trustForwardedClientInfo: true}' : ''}
			) { ok result { apiKey { id token } } }
		}`, { slug, description })
		return result.apiKey
	}

	addMember(slug, person, role) {
		return this.run(`mutation($slug: String!, $id: String!, $role: String!) {
			addProjectMember(projectSlug: $slug, identityId: $id, memberships: [{role: $role, variables: []}]) { ok }
		}`, { slug, id: person.identity, role })
	}

	/** The address at which the engine sees this machine, and so the edge. */
	async ownAddress(flaggedKey) {
		const email = `${randomToken()}@example.com`
		await signIn(this.engine.url, { email, password: 'wrong' }, { token: flaggedKey, headers: { 'X-Contember-Client-IP': randomIP() } })
		const [entry] = await this.auditLog({ personInputIdentifier: email })
		assert.ok(entry.metadata.forwarderIp)
		return entry.metadata.forwarderIp
	}

	/** Who the engine says made a person's entries of one type. */
	async actors(person, type) {
		const entries = await this.auditLog({ personId: person.id, types: [type] })
		return entries.map(({ ipAddress, userAgent, metadata }) => [ipAddress, userAgent, metadata?.forwarderIp, metadata?.forwarderUserAgent])
	}

	configure(config) {
		return this.run('mutation($config: ConfigInput!) { configure(config: $config) { ok } }', { config })
	}

	/** Limits the sign-ins of each address until a test ends. */
	async limitSignIns(t, limit) {
		const { rateLimits } = await this.run('{ configuration { rateLimits { loginPerIp { limit window } } } }')
		await this.configure({ rateLimits: { loginPerIp: { limit, window: 'PT1H' } } })
		t.after(() => this.configure({ rateLimits }))
	}

	async auditLog(filter) {
		const { entries } = await this.run(`query($filter: AuthLogFilter) {
			authLog(filter: $filter) { entries { ipAddress userAgent metadata eventData } }
		}`, { filter })
		return entries
	}
}

export const signInMutation = ({ email, password }, flagged) => `mutation {
	signIn(email: "${email}", password: "${password}" ${flagged ? ', options: {trustForwardedClientInfo: true}' : ''}) {
		ok error { code } result { token }
	}
}`

export async function signIn(edge, person, { flagged, ...options } = {}) {
	const reply = await graphql(`${edge}/tenant`, signInMutation(person, flagged), options)
	assert.ok(reply.data, reply.body)
	return { token: reply.data.signIn.result?.token, error: reply.data.signIn.error?.code }
}

export const changePasswordMutation = ({ password }) => `mutation {
	changeMyPassword(currentPassword: "${password}", newPassword: "${password}x") { ok }
}`

/** A migration that makes an entity Note, which the role `visitor` may create and read. */
export function noteMigration(...more) {
	const column = (name, type, columnType) => ({ name, columnName: name, type, columnType, nullable: name !== 'id' })
	const modifications = [{
		modification: 'createEntity',
		entity: {
			name: 'Note', tableName: 'note', primary: 'id', primaryColumn: 'id', unique: [], indexes: [], eventLog: { enabled: true },
			fields: { id: column('id', 'Uuid', 'uuid') },
		},
	}, {
		modification: 'createColumn', entityName: 'Note', field: column('text', 'String', 'text'),
	}, {
		modification: 'updateAclSchema',
		schema: {
			roles: {
				visitor: {
					stages: '*', variables: {},
					entities: { Note: { predicates: {}, operations: { read: { id: true, text: true }, create: { id: true, text: true } } } },
				},
			},
		},
	}, ...more]
	return [
		'mutation($migrations: [Migration!]!) { migrate(migrations: $migrations) { ok error { developerMessage } } }',
		{ migrations: [{ formatVersion: 5, version: '2024-01-01-120000', name: '2024-01-01-120000-note', modifications }] },
	]
}
