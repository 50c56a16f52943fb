// Runs the configs and the commands of the README and the manual, as they are written there.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import { graphql, randomIP, signIn, signInMutation } from './lib/api.js'
import { codeBlocks, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy, startSite } from './lib/edge.js'
import { freePort, shell } from './lib/processes.js'

export default ({ engine, admin, key, needs22 }) => {
	/** An operator's folder, the URL that its edge will have, and a key made by the README's command. */
	async function newDeployment() {
		const [dir, url] = [newFolder(), `http://127.0.0.1:${await freePort()}`]
		const local = text => withAddresses(text, engine.url, url)
		const run = (commands, env) => shell(local(commands), dir, { CONTEMBER_ADMIN_TOKEN: engine.rootToken, ...env })
		const [setUp, runAndCheck] = codeBlocks('README.md', 'Put it in front of an engine', 'sh')
		await run(setUp.match(/^\.\/caddy contember create-key.*/m)[0])
		return {
			dir, url, run, local,
			site: codeBlocks('README.md', 'Put it in front of an engine', 'caddyfile')[0],
			check: flags => run(`${runAndCheck.match(/^\.\/caddy contember check.*/m)[0]} ${flags ?? ''}`),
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

	for (const [client, home, option] of [
		['an IPv4 client', randomIP(), ''],
		['an IPv6 client', '2001:db8:1:2::7', ''],
		['an IPv6 client under ipv6_prefix', '2001:db8::1:2:3:4', 'ipv6_prefix 64'],
	]) {
		it(`leads from the audit entry of ${client} to that session's requests`, needs22, () => followOneUser(home, option))
	}

	async function followOneUser(home, option) {
		const [dir, section] = [newFolder(), ['docs/operations.md', 'Follow one user through the logs']]
		const url = await startSite(`${codeBlocks(...section, 'caddyfile')[0]}
			contember_proxy ${engine.url} {
				api_key {env.KEY}
				${option}
			}`, { KEY: key }, { dir })
		const [person, away] = [await admin.createPerson(), randomIP()]
		const { token } = await signIn(url, person, { from: home })
		await signIn(url, await admin.createPerson(), { from: away })
		await graphql(`${url}/tenant`, '{ me { id } }', { token, from: away })
		await sleep(200) // Caddy logs a request after it replies

		const [signInLine, ...others] = fs.readFileSync(`${dir}/access.log`, 'utf8').split(/(?<=\n)/)
		fs.writeFileSync(`${dir}/access-2026-01-02T03-04-05.678-size.log.gz`, gzipSync(signInLine)) // as Caddy rolls it
		fs.writeFileSync(`${dir}/access.log`, others.join(''))

		const [{ ipAddress: ip }] = await admin.auditLog({ personId: person.id, types: ['login'] })
		const [findSession, listRequests] = codeBlocks(...section, 'sh')
		const session = (await shell(findSession, dir, { ip })).trim().split('\t')[2]
		const requests = (await shell(listRequests, dir, { session })).trim().split('\n').map(line => JSON.parse(line))
		assert.deepEqual(requests.map(line => [line.request.client_ip, line.credential]), [[home, 'backend_key'], [away, 'sealed']])

		// A session from before the edge has no such value, and neither have other people's requests.
		const [raw, from] = [await signIn(engine.url, person, { token: key }), randomIP()]
		await graphql(`${url}/tenant`, '{ me { id } }', { ...raw, from })
		await sleep(200)
		const none = (await shell(findSession, dir, { ip: from })).split('\t')[2].trim()
		await assert.rejects(shell(listRequests, dir, { session: none }), ({ stdout, stderr }) => !stdout && stderr.includes('no sealed session'))
	}
}
