// The ways to sign in other than a password alone.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { it } from 'node:test'
import { URI } from 'otpauth'
import { SMTPServer } from 'smtp-server'
import { graphql, randomPrivateIP, signIn } from './lib/api.js'
import { startEdge } from './lib/edge.js'
import { randomToken } from './lib/engine.js'
import { startProvider } from './lib/provider.js'

export default ({ engine, admin, modern, key }) => {
	/** A new person, at an edge that flags sessions if the engine can. */
	async function newVisitor() {
		const [url, person, from] = [await startEdge(engine, key, modern ? 'flag_sessions on' : 'forwarder off'), await admin.createPerson(), randomPrivateIP()]
		const send = (query, variables, token) => graphql(`${url}/tenant`, query, { variables, token, from })
		return {
			url, person, send,

			async mutate(...args) {
				const reply = await send(...args)
				const [field] = Object.values(reply.data ?? {})
				assert.ok(field?.ok, reply.body)
				return field.result
			},

			async assertSignedIn(token) {
				assert.match(token, modern ? /^cseal2_/ : /^cseal1_/)
				assert.equal((await send('{ me { person { email } } }', {}, token)).data.me.person.email, person.email)
				if (modern) {
					const { data } = await send('{ me { sessions { isCurrent createdIp } } }', {}, token)
					assert.equal(data.me.sessions.find(session => session.isCurrent).createdIp, from)
				}
			},
		}
	}

	async function signInWithProvider(t, sub, configuration) {
		const [visitor, slug, redirectUrl] = [await newVisitor(), `idp${randomToken().slice(0, 8)}`, 'http://127.0.0.1/signed-in']
		const logoutUrl = `${visitor.url}/oidc/backchannel-logout?provider=${slug}`
		const provider = await startProvider(t, { sub, email: visitor.person.email, redirectUrl, logoutUrl })
		await admin.run(`mutation($slug: String!, $configuration: Json!) {
			addIDP(identityProvider: $slug, type: "oidc", configuration: $configuration) { ok error { developerMessage } }
		}`, { slug, configuration: { ...provider.configuration, ...configuration } })

		const { authUrl, sessionData } = await visitor.mutate(`mutation($slug: String!, $data: Json) {
			initSignInIDP(identityProvider: $slug, data: $data) { ok error { developerMessage } result { authUrl sessionData } }
		}`, { slug, data: { redirectUrl } })
		const result = await visitor.mutate(`mutation($slug: String!, $data: Json) {
			signInIDP(identityProvider: $slug, data: $data) { ok error { developerMessage } result { token idpResponse } }
		}`, { slug, data: { url: await provider.authorize(authUrl), redirectUrl, sessionData } })
		await visitor.assertSignedIn(result.token)
		return { visitor, provider, ...result }
	}

	it('signs in with an OpenID provider, whose back channel ends the session', async t => {
		const { visitor, provider, token } = await signInWithProvider(t, 'someone', modern ? { revalidation: { enabled: true, method: 'userinfo' } } : {})
		if (modern) {
			await provider.signOut()
			assert.equal((await visitor.send('{ me { id } }', {}, token)).status, 401)
		}
	})

	it("seals a provider's value that looks like a token, and still flags the session", async t => {
		const { idpResponse } = await signInWithProvider(t, randomToken())
		assert.match(idpResponse.externalIdentifier, /^cseal1_/)
	})

	it('signs in with a link from a mail', { skip: !engine.smtpPort && 'E2E_SMTP_PORT is not set', timeout: 60_000 }, async t => {
		const { person, mutate, assertSignedIn } = await newVisitor()
		const sink = new SMTPServer({
			disabledCommands: ['AUTH', 'STARTTLS'],
			disableReverseLookup: true,
			closeTimeout: 100,
			async onData(stream, { envelope }, done) {
				sink.emit(envelope.rcptTo[0].address, await text(stream))
				done()
			},
		})
		await once(sink.listen(engine.smtpPort, '127.0.0.1'), 'listening')
		t.after(() => sink.close())
		await admin.configure({ passwordless: { enabled: 'always', url: 'http://127.0.0.1/signed-in' } })
		t.after(() => admin.configure({ passwordless: { enabled: 'never' } }))

		const mail = once(sink, person.email)
		const { requestId } = await mutate(`mutation { initSignInPasswordless(email: "${person.email}") { ok error { code } result { requestId } } }`)
		const [secret] = (await mail)[0].replaceAll('=\r\n', '').match(/(?<=token(=3D|&#x3D;))[0-9a-f]{40}/)
		const { token } = await mutate(`mutation {
			signInPasswordless(requestId: "${requestId}", validationType: token, token: "${secret}") { ok error { code } result { token } }
		}`)
		await assertSignedIn(token)
	})

	it('sets up TOTP, and signs in with a code', async () => {
		const { url, person, mutate, assertSignedIn } = await newVisitor()
		const first = await signIn(url, person)
		const totp = URI.parse((await mutate('mutation { prepareOtp { ok result { otpUri } } }', {}, first.token)).otpUri)
		await mutate(`mutation { confirmOtp(otpToken: "${totp.generate()}") { ok error { code } } }`, {}, first.token)

		const nextCode = totp.generate({ timestamp: Date.now() + 30_000 }) // a code may count only once
		const { token } = await mutate(`mutation {
			signIn(email: "${person.email}", password: "${person.password}", otpToken: "${nextCode}") { ok error { code } result { token } }
		}`)
		await assertSignedIn(token)
		assert.equal((await signIn(url, person)).error, 'OTP_REQUIRED')
	})
}
