import { once } from 'node:events'
import http from 'node:http'
import Provider from 'oidc-provider'
import { randomToken } from './engine.js'

/** Starts an OpenID provider on loopback, at which one person is always signed in. */
export async function startProvider(t, { sub, email, redirectUrl, logoutUrl }) {
	const server = http.createServer()
	await once(server.listen(0, '127.0.0.1'), 'listening')
	t.after(() => void server.close().closeAllConnections())

	const issuer = `http://127.0.0.1:${server.address().port}`
	const [clientId, clientSecret] = ['contember', `secret-${randomToken()}`]
	const provider = new Provider(issuer, {
		clients: [{ client_id: clientId, client_secret: clientSecret, redirect_uris: [redirectUrl], backchannel_logout_uri: logoutUrl }],
		features: { devInteractions: { enabled: false }, backchannelLogout: { enabled: true } },
		findAccount: () => ({ accountId: sub, claims: () => ({ sub, email, email_verified: true }) }),
		claims: { email: ['email', 'email_verified'] },
		conformIdTokenClaims: false,
		pkce: { required: () => false },
		cookies: { keys: [randomToken()] },
		ttl: Object.fromEntries(['AccessToken', 'Grant', 'IdToken', 'Interaction', 'Session'].map(name => [name, 600])),
	})
	const serveProvider = provider.callback()
	server.on('request', async (request, response) => {
		if (!request.url.startsWith('/interaction/')) {
			return serveProvider(request, response)
		}
		const grant = new provider.Grant({ accountId: sub, clientId })
		grant.addOIDCScope('openid email')
		await provider.interactionFinished(request, response, { login: { accountId: sub }, consent: { grantId: await grant.save() } })
	})

	return {
		configuration: { url: `${issuer}/.well-known/openid-configuration`, clientId, clientSecret },

		/** Follows the provider's redirects as a browser would, and returns the URL at which they leave it. */
		async authorize(url) {
			const cookies = []
			for (let redirects = 0; redirects < 10 && url.startsWith(issuer); redirects++) {
				const response = await fetch(url, { redirect: 'manual', headers: { Cookie: cookies.join('; ') } })
				cookies.unshift(...response.headers.getSetCookie().map(cookie => cookie.split(';')[0]))
				url = new URL(response.headers.get('Location'), issuer).href
			}
			return url
		},

		/** Posts a logout token to `logoutUrl`. */
		signOut: async () => (await provider.Client.find(clientId)).backchannelLogout(sub),
	}
}
