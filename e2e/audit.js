import assert from 'node:assert/strict'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { changePasswordMutation, graphql, randomIP, randomPrivateIP, signIn, signInMutation } from './lib/api.js'
import { codeBlocks } from './lib/docs.js'
import { startEdge } from './lib/edge.js'
import { randomToken } from './lib/engine.js'

/** A client at a fresh address that forges all it can. */
const forger = (userAgent, from = randomIP()) => ({
	from,
	headers: {
		'User-Agent': userAgent,
		'X-Forwarded-For': randomIP(),
		'X-Contember-Client-IP': randomIP(),
		'X-Contember-Client-User-Agent': 'forged',
		'X-Contember-Client-Geo-Country': 'KP',
		'Connection': 'close, X-Contember-Client-IP, X-Contember-Client-User-Agent',
	},
})

// The engine exposes userInfo in the events of Actions, and nowhere else.
const noteTrigger = [
	{ modification: 'createTarget', target: { name: 'hook', type: 'webhook', url: 'http://127.0.0.1:9/' } },
	{ modification: 'createTrigger', trigger: { name: 'created', type: 'basic', entity: 'Note', create: true, update: false, delete: false, target: 'hook' } },
]

export default ({ engine, admin, key, edge, needs22 }) => {
	async function firstEvent(slug) {
		const { data } = await admin.request(`{ eventsToProcess { ...who } eventsInProcessing { ...who } failedEvents { ...who } }
			fragment who on Event { ipAddress userAgent }`, {}, `/actions/${slug}`)
		return Object.values(data).flat()[0]
	}

	it('logs the client, and the edge as the forwarder', needs22, async () => {
		for (const [userAgent, recorded] of [['a browser', 'a browser'], ['a'.repeat(8192), 'a'.repeat(512)]]) {
			const person = await admin.createPerson()
			const client = forger(userAgent)
			await signIn(edge, person, client)
			const [entry] = await admin.auditLog({ personInputIdentifier: person.email, types: ['login'] })
			assert.equal(entry.ipAddress, client.from)
			assert.equal(entry.userAgent, recorded)
			assert.equal(entry.metadata.forwarderUserAgent, 'caddy-contember')
			assert.equal(entry.metadata.forwarderIp, await admin.ownAddress(key))
		}
	})

	// authLog has no field for the country, but anomaly detection compares the logged ones.
	it('logs the country that a trusted peer states, and no other', needs22, async t => {
		await admin.configure({ login: { anomalyDetection: { enabled: true, emailThreshold: 3, stepUpThreshold: 100 } } })
		t.after(() => admin.configure({ login: { anomalyDetection: { enabled: false } } }))
		const [cdn, person] = [randomIP(), await admin.createPerson()]
		const behindCDN = await startEdge(engine, key, `trusted_proxies ${cdn}\ncountry_from CF-IPCountry`)
		const newCountries = async (from, country) => {
			const headers = { 'CF-IPCountry': country, 'X-Contember-Client-Geo-Country': randomToken() }
			assert.ok((await signIn(behindCDN, person, { from, headers })).token)
			const entries = await admin.auditLog({ personId: person.id, types: ['unusual_login_detected'] })
			return entries.filter(entry => entry.eventData.reasons.includes('new_country')).length
		}
		assert.equal(await newCountries(cdn, 'CZ'), 0)
		assert.equal(await newCountries(cdn, 'CZ'), 0)
		assert.equal(await newCountries(randomIP(), 'US'), 0)
		assert.equal(await newCountries(cdn, 'DE'), 1, 'is CONTEMBER_HTTP_GEO_COUNTRY_HEADER=X-Contember-Client-Geo-Country set on the engine?')
	})

	for (const flagged of [true, false]) {
		it(`tracks a session ${flagged ? 'with' : 'without'} the flag`, needs22, async () => {
			const person = await admin.createPerson()
			const [first, later] = [forger('first browser'), forger('later browser')]
			const { token } = await signIn(edge, person, { flagged, ...first })
			await graphql(`${edge}/tenant`, '{ me { id } }', { token, ...later })

			let session
			for (let tries = 0; tries < 100 && session?.lastUserAgent !== 'later browser'; tries++) {
				await sleep(50) // the engine writes the last use after it replies
				const { identity } = await admin.run(`query($id: String!) { personById(id: $id) { identity {
					sessions { createdIp createdUserAgent lastIp lastUserAgent trustForwardedClientInfo }
				} } }`, { id: person.id })
				session = identity.sessions[0]
			}
			assert.deepEqual(session, {
				createdIp: first.from, createdUserAgent: 'first browser',
				lastIp: later.from, lastUserAgent: 'later browser',
				trustForwardedClientInfo: flagged,
			})
		})
	}

	for (const [network, address] of [['public', randomIP], ['private', randomPrivateIP]]) {
		for (const [how, options, flagged] of [['asks for the flag', '', true], ['is flagged by the edge', 'flag_sessions on', false]]) {
			it(`logs both the edge and a signed-in ${network} client who ${how}`, needs22, async () => {
				const [url, person] = [await startEdge(engine, key, options), await admin.createPerson()]
				const { token } = await signIn(url, person, { flagged, ...forger('first browser', address()) })
				assert.match(token, /^cseal2_/)
				const later = forger('later browser', address())
				assert.ok((await graphql(`${url}/tenant`, changePasswordMutation(person), { token, ...later })).data.changeMyPassword.ok)
				assert.deepEqual(await admin.actors(person, 'password_change'), [[later.from, 'later browser', await admin.ownAddress(key), 'caddy-contember']])
			})
		}
	}

	it('does not take a request for the flag as the flag', needs22, async () => {
		const url = await startEdge(engine, await admin.createKey(['login'], false), 'flag_sessions on')
		const [person, client] = [await admin.createPerson(), forger('a browser')]
		const { token } = await signIn(url, person, { flagged: true, ...client })
		assert.match(token, /^cseal1_/)
		await graphql(`${url}/tenant`, changePasswordMutation(person), { token, ...client })
		assert.deepEqual(await admin.actors(person, 'password_change'), [[client.from, 'a browser', undefined, undefined]])
	})

	it("cannot keep a project's admin from making a raw, flagged key, even with a session that is not flagged", needs22, async () => {
		const [slug, person] = [await admin.createNoteProject(...noteTrigger), await admin.createPerson()]
		await admin.addMember(slug, person, 'admin')
		const session = await signIn(edge, person, { from: randomIP() })
		assert.match(session.token, /^cseal1_/)
		const { data } = await graphql(`${edge}/tenant`, `mutation {
			createApiKey(projectSlug: "${slug}", description: "own", memberships: [{role: "visitor", variables: []}], options: {trustForwardedClientInfo: true}) {
				result { apiKey { token } }
			}
		}`, session)
		const { token } = data.createApiKey.result.apiKey
		assert.match(token, /^[0-9a-f]{40}$/)

		const claimed = randomIP()
		await graphql(`${engine.url}/content/${slug}/live`, 'mutation { createNote(data: {}) { ok } }', { token, headers: { 'X-Contember-Client-IP': claimed } })
		assert.equal((await firstEvent(slug)).ipAddress, claimed)
	})

	it('flags a sign-in however it is written', needs22, async () => {
		const [url, person] = [await startEdge(engine, key, 'flag_sessions on'), await admin.createPerson()]
		const field = options => `a: signIn(email: "${person.email}", password: "${person.password}", options: ${options}) { result { token } }`
		const optOut = '{trustForwardedClientInfo: $f}'
		for (const [query, options] of [
			[signInMutation(person), { method: 'GET' }],
			[`mutation { ...f ${field('null')} } fragment f on Mutation { ${field('null')} }`],
			[`mutation($o: SignInOptions) { ${field('$o')} }`, { variables: { o: { trustForwardedClientInfo: false } } }],
			[`mutation($f: Boolean = false) { ${field(optOut)} }`],
			[`mutation($f: Boolean!) { ${field(optOut)} signOut @include(if: $f) { ok } }`, { variables: { f: false } }],
		]) {
			const reply = await graphql(`${url}/tenant`, query, options)
			assert.deepEqual(Object.values(reply.data ?? {}).map(it => it.result.token.slice(0, 7)), ['cseal2_'], reply.body)
		}
	})

	it('serves content with a project key, and gives userInfo the client', needs22, async () => {
		const slug = await admin.createNoteProject(...noteTrigger)
		const apiKey = await admin.createVisitorKey(slug, { flagged: true })

		const [client, text] = [forger('a visitor'), randomToken()]
		const content = `${await startEdge(engine, apiKey.token)}/content/${slug}/live`
		const reply = await graphql(content, `mutation { createNote(data: {text: "${text}"}) { errorMessage node { text } } }`, client)
		assert.equal(reply.data?.createNote.node?.text, text, reply.body)

		assert.deepEqual(await firstEvent(slug), { ipAddress: client.from, userAgent: 'a visitor' })
	})

	/** Sets a limit of three sign-ins, and returns a function that tells which of some guesses hit it. */
	async function limitSignIns(t) {
		await admin.limitSignIns(t, 3)
		return async (url, addresses) => {
			const limited = []
			for (const from of addresses) {
				const { error } = await signIn(url, { email: `${randomToken()}@example.com`, password: 'guess' }, forger(randomToken(), from))
				limited.push(error === 'RATE_LIMIT_EXCEEDED')
			}
			return limited
		}
	}

	it("takes the manual's mutation for a rate limit", needs22, async t => {
		await limitSignIns(t)
		await admin.run(codeBlocks('docs/deployment.md', '6. Limit sign-ins', 'graphql')[0])
		const { rateLimits } = await admin.run('{ configuration { rateLimits { loginPerIp { limit } } } }')
		assert.equal(rateLimits.loginPerIp.limit, 10)
	})

	it('limits a client who rotates forged headers, and nobody else', needs22, async t => {
		const guess = await limitSignIns(t)
		assert.deepEqual(await guess(edge, Array(6).fill(randomIP())), [false, false, false, true, true, true])
		assert.ok((await signIn(edge, await admin.createPerson(), { from: randomIP() })).token)
	})

	it('limits a whole IPv6 network with ipv6_prefix, and logs the network', needs22, async t => {
		const guess = await limitSignIns(t)
		const randomNetwork = () => `2001:db8:a${randomToken().slice(0, 3)}:a${randomToken().slice(0, 3)}::`
		const network = randomNetwork()
		const addresses = [1, 2, 3, 4, 5, 6].map(host => network + host)
		assert.deepEqual(await guess(edge, addresses), Array(6).fill(false))
		const grouping = await startEdge(engine, key, 'ipv6_prefix 64')
		assert.deepEqual(await guess(grouping, addresses), [false, false, false, true, true, true])

		const [person, another] = [await admin.createPerson(), randomNetwork()]
		assert.ok((await signIn(grouping, person, { from: `${another}7` })).token)
		const [entry] = await admin.auditLog({ personInputIdentifier: person.email, types: ['login'] })
		assert.equal(entry.ipAddress, another)
	})
}
