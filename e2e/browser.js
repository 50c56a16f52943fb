/* global document, window */
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { after, before, it } from 'node:test'
import { chromium } from 'playwright-core'
import { changePasswordMutation, graphql, randomIP, randomPrivateIP, signInMutation } from './lib/api.js'
import { codeBlocks } from './lib/docs.js'
import { newFolder, seenFrom, startSite } from './lib/edge.js'
import { randomToken } from './lib/engine.js'
import { Workspace } from './lib/workspace.js'

export default ({ engine, admin, modern, key, needs22 }) => {
	let browser, project, workspace, site

	// The stock admin is built, served by the example, and given its schema by the real CLI.
	before(async () => {
		project = await admin.createProject()
		workspace = await Workspace.create(project.slug)
		await workspace.build('first release')

		const [, directives] = fs.readFileSync('../examples/admin/Caddyfile', 'utf8').match(/^admin\.example\.com \{(.*)^\}/ms)
		site = await startSite(
			directives.replace('engine:4000', engine.url).replace('/srv/admin', workspace.dist).replace('# flag_sessions on', modern ? 'flag_sessions on' : '#'),
			{}, { dir: newFolder({ 'contember.key': key, 'session.secret': randomToken() }) },
		)
		const env = { CONTEMBER_API_URL: `${site}/_api`, CONTEMBER_API_TOKEN: project.deployToken, CONTEMBER_PROJECT_NAME: project.slug }
		await workspace.cli(['migrations:diff', 'articles', '--yes'], env)
		await workspace.cli(['deploy', '--yes'], env)

		browser = await chromium.launch({ executablePath: process.env.E2E_CHROMIUM, args: ['--disable-quic', '--disable-gpu'] })
	})
	after(() => browser?.close())

	const content = query => admin.run(query, {}, `/content/${project.slug}/live`)

	async function createEditor() {
		const person = await admin.createPerson()
		await admin.addMember(project.slug, person, 'admin')
		return person
	}

	const shows = (page, person) => page.locator(`#who:text-is("${person.email}")`).waitFor()

	async function signedInPage(t, person, url = site) {
		const context = await browser.newContext({ userAgent: 'a real browser' })
		t.after(() => context.close())
		const page = await context.newPage()
		// Keeps every reply that the page's scripts get, across navigations.
		await page.addInitScript(() => {
			const original = fetch
			window.fetch = async (...args) => {
				const response = await original(...args)
				sessionStorage.replies += await response.clone().text()
				return response
			}
		})
		await page.goto(url)
		await page.fill('[type=email]', person.email)
		await page.fill('[type=password]', person.password)
		await page.click('[type=submit]')
		await shows(page, person)
		return page
	}

	// The admin leaves for the sign-in page while its signOut is on the way, which may
	// cut that off. So the page waits here until the engine has answered. It may then
	// navigate twice, so the test goes on in a new tab, at the admin.
	async function signOut(page) {
		let answered
		const signedOut = new Promise(resolve => answered = resolve)
		await page.route(url => url.pathname === '/', route => signedOut.then(() => route.continue()))
		await Promise.all([
			page.waitForResponse(it => it.request().postData()?.includes('signOut')).finally(answered),
			page.click('#sign-out', { noWaitAfter: true }),
		])
		await page.locator('[type=password]').waitFor()
		await page.close()
		const tab = await page.context().newPage()
		await tab.goto(`${site}/app`, { waitUntil: 'commit' })
		return tab
	}

	it('has the schema that the CLI deployed through the edge', async () => {
		assert.deepEqual(await content('{ listArticle(filter: {title: {eq: "none"}}) { id } }'), [])
	})

	it('signs in, stays signed in, hides the token and signs out', async t => {
		const person = await createEditor()
		const page = await signedInPage(t, person)
		await page.reload()
		await shows(page, person)

		const [cookie, ...others] = await page.context().cookies()
		assert.deepEqual([cookie.name, cookie.httpOnly, cookie.sameSite, others], ['contember_session', true, 'Strict', []])
		assert.ok(cookie.expires > Date.now() / 1000 + 399 * 24 * 3600)
		const readable = await page.evaluate(() => JSON.stringify([
			document.cookie, { ...localStorage }, { ...sessionStorage }, document.documentElement.outerHTML,
		]))
		assert.match(readable, /"token\W+__SESSION_TOKEN__/, 'the sign-in reply is among what was read')
		assert.doesNotMatch(readable, /cseal|[0-9a-f]{40}/)

		const tab = await signOut(page)
		await tab.locator('[type=password]').waitFor()
		assert.deepEqual(await tab.context().cookies(), [])
		assert.equal((await graphql(`${site}/_api/tenant`, '{ me { id } }', { token: cookie.value })).status, 401)
	})

	it('edits an entity', async t => {
		await content('mutation { createArticle(data: {title: "draft"}) { ok } }')
		const page = await signedInPage(t, await createEditor())
		await page.fill('#articles input', 'edited')
		await Promise.all([page.waitForResponse(it => it.request().postData()?.includes('edited')), page.click('#articles >> text=Save')])
		assert.deepEqual(await content('{ listArticle { title } }'), [{ title: 'edited' }])
	})

	it("switches identity, and signing out of that leaves the cookie's session", async t => {
		const [root, editor] = [await admin.createPerson(), await createEditor()]
		await admin.run('mutation($id: String!) { addGlobalIdentityRoles(identityId: $id, roles: ["super_admin"]) { ok } }', { id: root.identity })
		const page = await signedInPage(t, root)
		await page.fill('#switch input', editor.email)
		await page.click('#switch [type=submit]')
		await shows(page, editor)
		await page.reload()
		await shows(page, editor)

		await shows(await signOut(page), root)
	})

	for (const [network, address] of [['public', randomIP], ['private', randomPrivateIP]]) {
		it(`logs both the edge and a ${network} client who used the stock login form`, needs22, async t => {
			const [person, from] = [await createEditor(), address()]
			const page = await signedInPage(t, person, await seenFrom(from, site, t))
			await page.evaluate(query => fetch('/_api/tenant', {
				method: 'POST',
				headers: { 'Authorization': 'Bearer __SESSION_TOKEN__', 'Content-Type': 'application/json' },
				body: JSON.stringify({ query }),
			}), changePasswordMutation(person))
			assert.deepEqual(await admin.actors(person, 'password_change'), [[from, 'a real browser', await admin.ownAddress(key), 'caddy-contember']])
		})
	}

	// Another port is the same site, so SameSite lets these requests carry the cookie.
	it('keeps the cookie from another origin of the same site', async t => {
		const [victim, attacker] = [await createEditor(), await admin.createPerson()]
		const page = await signedInPage(t, victim)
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

	it("lets another origin read the manual's error for an engine that is down", async t => {
		const [lines] = codeBlocks('docs/troubleshooting.md', 'Errors', 'caddyfile')
		const down = await startSite(`contember_proxy 127.0.0.1:1\n${lines}`)
		const page = await browser.newPage()
		t.after(() => page.close())
		await page.goto(site)
		const reply = await page.evaluate(async url => {
			const headers = { 'Authorization': 'Bearer token', 'Content-Type': 'application/json', 'X-Contember-Ref': '1' }
			return (await fetch(url, { method: 'POST', headers, body: '{}' })).json()
		}, `${down}/tenant`)
		assert.equal(reply.errors[0].code, 502)
	})

	it('shows a redeploy at once, and keeps the session', async t => {
		// A browser guesses how long to keep a file with no Cache-Control from its age.
		for (const name of ['index.html', 'app/index.html']) {
			fs.utimesSync(`${workspace.dist}/${name}`, new Date('2020-01-01'), new Date('2020-01-01'))
		}
		const person = await createEditor()
		const page = await signedInPage(t, person)
		const script = await page.getAttribute('script[src*="/assets/app"]', 'src')
		await page.goto('about:blank')

		await workspace.build('second release')
		await page.goto(`${site}/app`)
		assert.equal(await page.textContent('#release'), 'second release')
		await shows(page, person)
		assert.equal((await fetch(site + script)).status, 404)
	})
}
