import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { callForUser } from '../examples/backend/backend.mjs'
import { changePasswordMutation, randomPrivateIP, signInMutation } from './lib/api.js'
import { withAddresses } from './lib/docs.js'
import { newFolder, startCaddy } from './lib/edge.js'
import { freePort } from './lib/processes.js'

export default ({ engine, admin, key, needs22 }) => {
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
