// Runs the configs and the commands of the README and the deployment page, as they are written there.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { changePasswordMutation, graphql, randomIP, randomPrivateIP, signIn, signInMutation } from './lib/api.js'
import { codeBlocks, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy, startSite } from './lib/edge.js'
import { freePort, shell } from './lib/processes.js'

export default ({ engine, admin, key, needs22 }) => {
	/** An operator's folder, the URL that its edge will have, and a key made by the README's command. */
	async function newDeployment() {
		const [dir, url] = [newFolder(), `http://127.0.0.1:${await freePort()}`]
		const local = text => withAddresses(text, engine.url, url)
		const run = (commands, env) => shell(local(commands), dir, { CONTEMBER_ADMIN_TOKEN: engine.rootToken, ...env })
		const [setUp, start] = codeBlocks('README.md', 'Put it in front of an engine', 'sh')
		await run(setUp.match(/^\.\/caddy contember create-key.*/m)[0])
		return {
			dir, url, run, local,
			site: codeBlocks('README.md', 'Put it in front of an engine', 'caddyfile')[0],
			check: flags => run(`${start.match(/^\.\/caddy contember check.*/m)[0]} ${flags ?? ''}`),
		}
	}

	it("takes the README's path with the edge in a named route, behind an ordered guard", needs22, async () => {
		const { dir, url, local, site, check } = await newDeployment()
		const guard = `@blocked remote_ip 203.0.113.0/24\nbasic_auth @blocked {\nalice $2a$04$${'a'.repeat(53)}\n}`
		const log = await startCaddy(local(`${site.replace('api.example.com {', `&(edge) {\n${guard}`)}
			api.example.com {
				invoke /tenant* edge
				respond "the app"
			}`), {}, { dir, globals: 'admin off\norder basic_auth before reverse_proxy' })
		assert.doesNotMatch(log(), /"warn".*"http\.handlers\.contember"/)
		assert.doesNotMatch(await check(), /FAIL|SKIP/)

		const [person, from] = [await admin.createPerson(), randomIP()]
		assert.equal((await graphql(`${url}/tenant`, signInMutation(person), { from: '203.0.113.9' })).status, 401)
		assert.match((await signIn(url, person, { from })).token, /^cseal1_/)
		const entries = await admin.auditLog({ personInputIdentifier: person.email })
		assert.deepEqual(entries.map(entry => entry.ipAddress), [from])
	})

	const existing = ['docs/deployment.md', 'Add the edge to an existing deployment']

	it("gives an existing app the whole audit trail, and keeps its users' sessions", needs22, async () => {
		const loginToken = await admin.createKey(['login'], false)
		const [earlier, later] = [await admin.createPerson(), await admin.createPerson()]
		const before = await signIn(engine.url, earlier, { token: loginToken })

		const { dir, url, run, local } = await newDeployment()
		await run(codeBlocks(...existing, 'sh')[0])
		const log = await startCaddy(local(codeBlocks(...existing, 'caddyfile')[0]), { CONTEMBER_LOGIN_TOKEN: loginToken }, { dir })
		assert.equal((await graphql(`${url}/tenant`, '{ me { person { email } } }', before)).data.me.person.email, earlier.email)

		const client = { from: randomPrivateIP(), headers: { 'User-Agent': 'an old app' } }
		const { token } = await signIn(url, later, { token: loginToken, ...client })
		assert.match(token, /^cseal2_/)
		await graphql(`${url}/tenant`, changePasswordMutation(later), { token, ...client })
		for (const type of ['login', 'password_change']) {
			assert.deepEqual(await admin.actors(later, type), [[client.from, 'an old app', await admin.ownAddress(key), 'caddy-contember']])
		}
		assert.doesNotMatch(log(), /public_tokens|health_checker.*(failed|out of tolerances)/)

		const unlisted = await admin.createKey(['login'], false)
		assert.match((await signIn(url, earlier, { token: unlisted })).token, /^[0-9a-f]{40}$/)
		await sleep(200)
		assert.match(log(), /list it in public_tokens/)
		assert.ok(!log().includes(unlisted))
	})

	it('has alerts that promtool accepts, on series that the edge serves', async () => {
		const [dir, [rules]] = [newFolder(), codeBlocks(...existing, 'yaml')]
		fs.writeFileSync(path.join(dir, 'rules.yml'), rules)
		assert.match(await shell('promtool check rules rules.yml', dir), /SUCCESS: 3 rules/)
		const url = await startSite(`metrics /metrics\ncontember_proxy ${engine.url}`)
		const metrics = await (await fetch(`${url}/metrics`)).text()
		for (const series of rules.match(/caddy_[^[]+/g)) {
			assert.ok(metrics.includes(`\n${series} `), series)
		}
	})

	it("leads from an audit entry to that session's requests", needs22, async () => {
		const [dir, section] = [newFolder(), ['docs/deployment.md', 'Follow one user through the logs']]
		const url = await startSite(`${codeBlocks(...section, 'caddyfile')[0]}
			contember_proxy ${engine.url} {
				api_key {env.KEY}
			}`, { KEY: key }, { dir })
		const [person, home, away] = [await admin.createPerson(), randomIP(), randomIP()]
		const { token } = await signIn(url, person, { from: home })
		await signIn(url, await admin.createPerson(), { from: away })
		await graphql(`${url}/tenant`, '{ me { id } }', { token, from: away })
		await sleep(200) // Caddy logs a request after it replies

		const [{ ipAddress: ip }] = await admin.auditLog({ personId: person.id, types: ['login'] })
		const [findSession, listRequests] = codeBlocks(...section, 'sh')
		const session = (await shell(findSession, dir, { ip })).trim().split('\t')[2]
		const requests = (await shell(listRequests, dir, { session })).trim().split('\n').map(line => JSON.parse(line))
		assert.deepEqual(requests.map(line => [line.request.client_ip, line.credential]), [[home, 'backend_key'], [away, 'sealed']])
	})

	it('rotates the key under traffic, and signs nobody out', needs22, async t => {
		const { dir, url, run, local, site, check } = await newDeployment()
		await startCaddy(local(site), {}, { dir, globals: `admin 127.0.0.1:${await freePort()}` })
		const { token } = await signIn(url, await admin.createPerson())
		const oldKey = fs.readFileSync(path.join(dir, 'contember.key'), 'utf8').trim()

		// A reload closes open connections, so a request that races it may get no reply.
		const outcomes = []
		let running = true
		t.after(() => running = false)
		const traffic = Promise.all([token, undefined].map(async token => {
			for (let sent = 0; running && sent < 5000; sent++) {
				outcomes.push(await graphql(`${url}/tenant`, '{ me { id } }', { token }).then(reply => reply.status, error => error.code))
				await sleep(5)
			}
		}))

		const section = ['docs/deployment.md', 'Rotate the key']
		const [keepSecret, noteId, replaceKey, reload, disable] = codeBlocks(...section, 'sh')
		await run(keepSecret)
		const config = path.join(dir, 'Caddyfile')
		fs.writeFileSync(config, fs.readFileSync(config, 'utf8').replace(/api_key.*\n/, `$&${codeBlocks(...section, 'caddyfile')[0]}`))
		const old = (await run(`${noteId} echo $old`)).trim()
		await run(replaceKey, { old })
		await assert.rejects(run(disable, { old }), /still uses .* caddy reload --force/)
		await run(reload)
		assert.match(await run(disable, { old }), /^Disabled/)

		assert.notEqual(JSON.parse(await check('--json')).key_id, old)
		assert.equal((await graphql(`${engine.url}/tenant`, '{ me { id } }', { token: oldKey })).status, 401)
		assert.equal((await graphql(`${url}/tenant`, '{ me { id } }', { token })).status, 200)
		running = false
		await traffic
		const failures = outcomes.filter(outcome => outcome !== 200)
		t.diagnostic(`${outcomes.length} requests, of which ${failures.length} raced the reload`)
		assert.ok(outcomes.length > 10 && failures.length < 10 && failures.every(code => ['ECONNRESET', 'EPIPE'].includes(code)), `${failures} of ${outcomes.length}`)
	})
}
