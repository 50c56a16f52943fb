import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { after, before, it } from 'node:test'
import { build } from 'esbuild'
import { chromium } from 'playwright-core'
import { graphql, signInMutation } from './lib/api.js'
import { startSite } from './lib/edge.js'
import { randomToken } from './lib/engine.js'
import { scratch } from './lib/processes.js'

/** Builds the page, and serves it with the directives of the admin example. */
async function startAdmin(engine, key) {
	const root = path.join(scratch, 'admin')
	await build({ entryPoints: ['page/app.jsx'], bundle: true, jsx: 'automatic', outfile: path.join(root, 'assets/app.js') })
	fs.mkdirSync(path.join(root, 'app'))
	for (const name of ['index.html', 'app/index.html']) {
		fs.writeFileSync(path.join(root, name), '<!doctype html><div id="root"></div><script src="/assets/app.js"></script>')
	}
	const [, directives] = fs.readFileSync('../examples/admin/Caddyfile', 'utf8').match(/^admin\.example\.com \{(.*)^\}/ms)
	return startSite(directives.replace('engine:4000', engine.url).replace('/srv/admin', root), {
		CONTEMBER_API_KEY: key,
		CONTEMBER_SESSION_SECRET: randomToken(),
	})
}

export default ({ engine, admin, key }) => {
	let browser, site
	before(async () => {
		site = await startAdmin(engine, key)
		browser = await chromium.launch({ executablePath: process.env.E2E_CHROMIUM, args: ['--disable-quic', '--disable-gpu'] })
	})
	after(() => browser?.close())

	async function signedInPage(person) {
		const page = await (await browser.newContext()).newPage()
		// Keeps every reply that the page's scripts get, across navigations.
		await page.addInitScript(() => {
			const original = fetch
			window.fetch = async (...args) => {
				const response = await original(...args)
				sessionStorage.replies += await response.clone().text()
				return response
			}
		})
		await page.goto(site)
		await page.fill('[name=email]', person.email)
		await page.fill('[name=password]', person.password)
		await page.click('text=Sign in')
		assert.equal(await page.textContent('#who'), person.email)
		return page
	}

	it('signs in with LoginForm, stays signed in, hides the token and signs out', async () => {
		const person = await admin.createPerson()
		const page = await signedInPage(person)
		await page.reload()
		assert.equal(await page.textContent('#who'), person.email)

		const [cookie, ...others] = await page.context().cookies()
		assert.deepEqual([cookie.name, cookie.httpOnly, cookie.sameSite, others], ['contember_session', true, 'Strict', []])
		const readable = await page.evaluate(() => JSON.stringify([
			document.cookie, { ...localStorage }, { ...sessionStorage }, document.documentElement.outerHTML,
		]))
		assert.match(readable, /"token\W+__SESSION_TOKEN__/, 'the sign-in reply is among what was read')
		assert.doesNotMatch(readable, /cseal|[0-9a-f]{40}/)

		await Promise.all([page.waitForURL(`${site}/`), page.click('text=Sign out')])
		await page.waitForSelector('[name=email]')
		assert.deepEqual(await page.context().cookies(), [])
		assert.equal((await graphql(`${site}/_api/tenant`, '{ me { id } }', { token: cookie.value })).status, 401)
	})

	// Another port is the same site, so SameSite lets these requests carry the cookie.
	it('keeps the cookie from another origin of the same site', async () => {
		const [victim, attacker] = [await admin.createPerson(), await admin.createPerson()]
		const page = await signedInPage(victim)
		await page.goto(await startSite('respond "another origin"'))
		await page.evaluate(async ({ url, attempts }) => {
			for (const [query, headers] of attempts) {
				for (const mode of ['cors', 'no-cors']) {
					const options = { mode, credentials: 'include', headers }
					await fetch(`${url}?query=${encodeURIComponent(query)}`, options).catch(() => {})
					await fetch(url, { ...options, method: 'POST', body: new URLSearchParams({ query }) }).catch(() => {})
				}
			}
		}, {
			url: `${site}/_api/tenant`,
			attempts: [
				['mutation { signOut { ok } }', { Authorization: 'Bearer __SESSION_TOKEN__' }],
				[signInMutation(attacker), { 'X-Contember-Token-Path': 'data.signIn.result.token' }],
			],
		})
		await page.goto(`${site}/app`)
		assert.equal(await page.textContent('#who'), victim.email)
	})
}
