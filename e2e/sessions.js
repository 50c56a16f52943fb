import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { graphql, noteMigration, randomIP, signIn, signInMutation } from './lib/api.js'
import { codeBlocks } from './lib/docs.js'
import { newFolder, startEdge, startSite } from './lib/edge.js'
import { freePort } from './lib/processes.js'

const sealed = /^cseal[12]_[0-9a-f]{96}$/

export default ({ engine, admin, modern, key, edge, needs22 }) => {
	it('signs in, queries as that person and signs out', async () => {
		const person = await admin.createPerson()
		const { token } = await signIn(edge, person, { flagged: modern })
		assert.match(token, sealed)

		const me = url => graphql(`${url}/tenant`, '{ me { person { email } } }', { token })
		assert.equal((await me(edge)).data.me.person.email, person.email)
		assert.equal((await me(engine.url)).status, 401, 'the engine itself must refuse a sealed token')

		assert.ok((await graphql(`${edge}/tenant`, 'mutation { signOut { ok } }', { token })).data.signOut.ok)
		assert.equal((await me(edge)).status, 401)
	})

	it('gives a browser version 2, however many sessions the person has', needs22, async () => {
		const url = await startEdge(engine, key, 'flag_sessions on')
		const person = await admin.createPerson()
		const signInWith = async encodings => (await signIn(url, person, { from: randomIP(), headers: { 'Accept-Encoding': encodings } })).token
		for (let i = 0; i < 30; i++) {
			assert.match(await signInWith('gzip, deflate, br, zstd'), /^cseal2_/)
		}

		const more = Array.from({ length: 97 }, (_, i) => `s${i}: createSessionToken(personId: "${person.id}") { ok }`).join(' ')
		for (let i = 0; i < 10; i++) {
			await admin.run(`mutation { ${more} }`)
		}
		let token
		for (const encodings of ['gzip, deflate, br, zstd', 'deflate']) {
			token = await signInWith(encodings)
			assert.match(token, /^cseal2_/)
		}
		assert.equal((await graphql(`${url}/tenant`, '{ me { sessions { id } } }', { token })).data.me.sessions.length, 1002)
	})

	it('signs in on an older engine, unless flag_sessions is on', { skip: modern && 'the engine is 2.2 or later' }, async () => {
		const person = await admin.createPerson()
		assert.match((await signIn(await startEdge(engine, key), person)).token, /^cseal1_/)
		const { errors } = await graphql(`${await startEdge(engine, key, 'flag_sessions on')}/tenant`, signInMutation(person))
		assert.ok(fs.readFileSync('../docs/troubleshooting.md', 'utf8').includes(errors[0].message), errors[0].message)
	})

	it('seals however the Tenant API is reached', async () => {
		const person = await admin.createPerson()
		const rewriting = await startSite(`contember {
			api_key {env.KEY}
		}
		reverse_proxy ${engine.url} {
			rewrite /tenant
		}`, { KEY: key })
		const paths = ['/TENANT', '/tenant/']
		for (const [url, options] of [
			...paths.map(path => [edge, { path }]),
			[edge, { path: '/tenant', method: 'GET' }],
			[rewriting, { path: '/content/a/live' }],
		]) {
			const reply = await graphql(url, signInMutation(person, modern), { from: randomIP(), ...options })
			assert.match(reply.data?.signIn.result.token ?? reply.body, sealed, JSON.stringify(options))
		}
	})

	it('seals whoever has added the key, and whatever the reply is called', async () => {
		const person = await admin.createPerson()
		const leftover = 'Authorization "Bearer {env.KEY}"'
		for (const [url, token] of [
			[edge, key],
			[edge, `\xa0${key}`],
			[await startSite(`request_header ${leftover}\ncontember_proxy ${engine.url} {\napi_key {env.KEY}\n}`, { KEY: key })],
			[await startEdge(engine, key, `header_up ${leftover}`), 'another'],
			[await startEdge(engine, key, 'header_down Content-Type text/plain')],
		]) {
			assert.match((await signIn(url, person, { token, flagged: modern, from: randomIP() })).token, sealed)
		}
	})

	it('asks nothing about aliases that look like tokens', async () => {
		const url = await startSite(`metrics /metrics\ncontember_proxy ${engine.url} {\napi_key {env.KEY}\nflag_sessions on\n}`, { KEY: key })
		for (const field of ['__typename', 'configuration { __typename }']) { // the second is refused, and repeated in the errors
			const { body } = await graphql(`${url}/tenant`, `{ ${[...'abcd'].map(digit => `${digit.repeat(40)}: ${field}`).join(' ')} }`)
			assert.doesNotMatch(body, /"a{40}"/)
		}
		assert.match(await (await fetch(`${url}/metrics`)).text(), /flag_questions_total\{answer="unknown"\} 0/)
	})

	it('lets no stranger past a guard to a standby engine', async () => {
		const [standby] = codeBlocks('docs/configuration.md', 'A standby engine', 'caddyfile')
		const url = await startSite(`@strangers not remote_ip 198.51.100.0/24
			basic_auth @strangers {
				alice $2a$04$${'a'.repeat(53)}
			}
			${standby.replace('engine:4000', `127.0.0.1:${await freePort()}`).replace('standby:4000', engine.url)}`, {}, { dir: newFolder({ 'contember.key': key }) })
		const person = await admin.createPerson()
		assert.equal((await graphql(`${url}/tenant`, signInMutation(person), { from: randomIP() })).status, 401)
		assert.match((await signIn(url, person, { from: '198.51.100.5' })).token, sealed)
	})

	it('refuses the paths that only the engine takes for the Tenant API', async () => {
		for (const options of [
			{ path: '/content/a%2fb/../../tenant' },
			{ path: '/content/%2e%2e/tenant' },
			{ path: '/content/tenant', headers: { Host: ',x' } },
		]) {
			const me = url => graphql(url, '{ me { roles } }', { token: key, ...options })
			assert.deepEqual((await me(engine.url)).data.me.roles, ['login'])
			assert.equal((await me(edge)).status, 400)
		}
	})

	it('seals aliases in a reply that is large enough for gzip', async () => {
		const aliases = Array.from({ length: 60 }, (_, i) => `t${i}: token`).join(' ')
		const query = signInMutation(await admin.createPerson()).replace('{ token }', `{ ${aliases} }`)
		const reply = await graphql(`${edge}/tenant`, query, { headers: { 'Accept-Encoding': 'gzip' } })
		assert.equal(Object.values(reply.data.signIn.result).filter(token => sealed.test(token)).length, 60)
	})

	it('leaves content that a rewrite leads to as it is, and seals what a client steers to the Tenant API', async () => {
		const slug = await admin.createNoteProject()
		const hash = 'a'.repeat(40)
		await admin.run(`mutation { createNote(data: {text: "${hash}"}) { ok } }`, {}, `/content/${slug}/live`)
		const content = await startEdge(engine, (await admin.createVisitorKey(slug)).token, `rewrite /content/${slug}/live`)
		assert.deepEqual((await graphql(`${content}/graphql`, '{ listNote { text } }')).data.listNote, [{ text: hash }])

		const person = await admin.createPerson()
		for (const [options, value] of [['rewrite /content/{header.X-To}', '../tenant'], ['header_up Host {header.X-To}', ',x']]) {
			const url = await startEdge(engine, key, options)
			const { data } = await graphql(`${url}/content/tenant`, signInMutation(person), { headers: { 'X-To': value } })
			assert.match(data.signIn.result.token, sealed)
		}
	})

	it('takes a deploy token, unless client_tokens is replace', async () => {
		const { slug, deployToken } = await admin.createProject()
		const [query, variables] = noteMigration()
		const deploy = url => graphql(`${url}/system/${slug}`, query, { variables, token: deployToken })
		assert.equal((await deploy(await startEdge(engine, key, 'client_tokens replace'))).status, 404)
		const reply = await deploy(edge)
		assert.ok(reply.data?.migrate.ok, reply.body)
	})
}
