import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { callForUser } from '../examples/backend/backend.mjs'
import { changePasswordMutation, randomPrivateIP, signInMutation } from './lib/api.js'
import { blocksIn, pages, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy } from './lib/edge.js'
import { randomToken } from './lib/engine.js'
import { freePort } from './lib/processes.js'

export default ({ engine, admin, key, needs22 }) => {
	it("keeps a CDN account's secret out of Caddy's log, and of each log in the manual", async () => {
		const logs = pages.flatMap(page => blocksIn(fs.readFileSync(`../${page}`, 'utf8'), 'caddyfile')).filter(block => /^\s*log\b/m.test(block))
		assert.ok(logs.length)
		for (const lines of logs) {
			const [url, secret] = [`http://127.0.0.1:${await freePort()}`, randomToken()]
			const dir = newFolder({ 'contember.key': key, 'origin.secret': secret })
			const [, globals, site] = fs.readFileSync('../examples/cdn-account/Caddyfile', 'utf8').match(/^\{$(.*?)^\}$(.*)/ms)
			const log = await startCaddy(withAddresses(site.replace('{\n', `{\n${lines}error /fails 500\n`), engine.url, url), { CDN_RANGES: '127.0.0.1' },
				{ dir, globals: `admin off\ndebug\n${globals}` })
			const statusOf = async (path, sent) => (await fetch(url + path, { headers: { 'X-Origin-Secret': sent, 'X-Seen': 'yes' } })).status
			assert.deepEqual([await statusOf('/health', secret), await statusOf('/health', `${secret}x`), await statusOf('/fails', secret)], [200, 403, 500])
			await log.stop()
			for (const text of [log(), fs.readFileSync(`${dir}/access.log`, 'utf8')]) {
				assert.deepEqual([text.includes('X-Seen'), text.includes(secret)], [true, false])
			}
		}
	})

	it("records a backend's signed-in user on a private network", needs22, async () => {
		const url = `http://127.0.0.1:${await freePort()}`
		const site = fs.readFileSync('../examples/backend/Caddyfile', 'utf8').replace('10.0.2.7', '127.0.0.1')
		await startCaddy(withAddresses(site, engine.url, url), {}, { dir: newFolder({ 'contember.key': key }) })

		const [person, user] = [await admin.createPerson(), { ip: randomPrivateIP(), userAgent: 'a browser' }]
		user.token = (await callForUser(url, user, signInMutation(person))).data.signIn.result.token
		await callForUser(url, user, changePasswordMutation(person))
		for (const type of ['login', 'password_change']) {
			assert.deepEqual(await admin.actors(person, type), [[user.ip, 'a browser', await admin.ownAddress(key), 'caddy-contember']])
		}

		const { errors } = await callForUser(url, { ip: user.ip }, 'mutation { signUp(email: "new@example.com", password: "Aa1!long-enough") { ok } }')
		assert.match(errors[0].message, /not allowed/)
	})
}
