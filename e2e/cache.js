import assert from 'node:assert/strict'
import { it } from 'node:test'
import { graphql, signIn, signInMutation } from './lib/api.js'
import { startEdge } from './lib/edge.js'
import { randomToken } from './lib/engine.js'
import { startNginx } from './lib/nginx.js'

/** Starts an nginx that caches by URL and Authorization, which is safe in front of a bare engine. */
const startCache = upstream => startNginx(`
	proxy_pass ${upstream};
	proxy_cache api;
	proxy_cache_key $request_uri$http_authorization;
	proxy_cache_valid 200 1m;
	add_header X-Cache $upstream_cache_status always;`, 'proxy_cache_path cache keys_zone=api:1m;')

export default ({ engine, admin, key }) => {
	it("never serves one cookie's reply to another user", async () => {
		const slug = await admin.createNoteProject()
		const [member, stranger, text] = [await admin.createPerson(), await admin.createPerson(), randomToken()]
		await admin.run(`mutation { createNote(data: {text: "${text}"}) { ok } }`, {}, `/content/${slug}/live`)
		await admin.addMember(slug, member, 'visitor')

		const cache = await startCache(await startEdge(engine, key, 'sessions cookie'))
		const read = options => graphql(`${cache}/content/${slug}/live`, '{ listNote { text } }', { method: 'GET', ...options })
		async function cookieOf(person) {
			const reply = await graphql(`${cache}/tenant`, signInMutation(person), { headers: { 'X-Contember-Token-Path': 'data.signIn.result.token' } })
			return { Cookie: reply.headers['set-cookie'][0].split(';')[0] }
		}

		const token = '__SESSION_TOKEN__'
		assert.deepEqual((await read({ token, headers: await cookieOf(member) })).data, { listNote: [{ text }] })
		assert.equal((await read({ token, headers: await cookieOf(stranger) })).status, 404)
		assert.equal((await read({ token })).status, 401)

		// The control: this cache does keep replies, and may when each user has a token of their own.
		const sealed = await signIn(cache, member)
		assert.deepEqual([(await read(sealed)).headers['x-cache'], (await read(sealed)).headers['x-cache']], ['MISS', 'HIT'])
	})
}
