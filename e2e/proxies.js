// Runs check through proxies that let a client forge its address, and follows each remedy.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import { pipeline } from 'node:stream'
import { it } from 'node:test'
import { promisify } from 'node:util'
import { codeBlocks, sectionText } from './lib/docs.js'
import { caddy, caddyIsReady, newFolder, startCaddy, startEdge } from './lib/edge.js'
import { startNginx } from './lib/nginx.js'
import { freePort, shell, start } from './lib/processes.js'

const section = ['docs/configuration.md', 'Behind a CDN or a load balancer']
const [appends, passesHost] = sectionText(...section).match(/^\| nginx.*/m)[0].match(/proxy_set_header .*?;/g)
const setsRealIP = 'proxy_set_header X-Real-IP $remote_addr;'

export default ({ engine, key, needs22 }) => {
	/** Returns the exit status, the status of two lines, and the text of the last. */
	async function check(url) {
		const options = { env: { CONTEMBER_ADMIN_TOKEN: engine.rootToken } }
		const { code = 0, stdout } = await promisify(execFile)(caddy, ['contember', 'check', '--edge', url, '--engine', engine.url, '--json'], options).catch(error => error)
		const [addresses, finding] = ['addresses', 'forwarded_for'].map(name => JSON.parse(stdout).checks.find(line => line.name === name))
		return `${code} ${addresses.status === 'skip' ? 'unproven' : 'proven'} ${finding.status}: ${finding.message} ${finding.remedy ?? ''}`
	}
	const throughNginx = async (edge, lines) => check(await startNginx(`proxy_pass ${edge}; ${lines}`))

	for (const [where, address] of [["on the edge's machine", '127.0.0.1'], ['at an address of its own', '127.0.0.2']]) {
		const bind = `proxy_bind ${address};`

		it(`fails behind an nginx ${where} that passes X-Forwarded-For on`, needs22, async () => {
			for (const hops of ['', 'trusted_hops 1']) {
				const edge = await startEdge(engine, key, `trusted_proxies ${address}\n${hops}`)
				assert.match(await throughNginx(edge, bind + setsRealIP), /^1 unproven fail: .*forged in X-Forwarded-For.*must append to X-Forwarded-For or overwrite it/)

				const isCheckTrusted = address === '127.0.0.1' && !hops
				assert.match(await throughNginx(edge, bind + appends), isCheckTrusted ? /^1 unproven fail: .*--allow forwarded_for/ : /^0 proven pass/)
				assert.match(await throughNginx(edge, `${bind} proxy_set_header X-Forwarded-For $remote_addr;`), /^0 proven pass/)
			}
		})

		it(`fails behind an nginx ${where} that never sets the client_ip_header`, needs22, async () => {
			const trust = `trusted_proxies ${address}\ntrusted_hops 1\n`
			const edge = await startEdge(engine, key, `${trust}client_ip_header X-Real-IP`)
			assert.match(await throughNginx(edge, bind + appends), /^1 unproven fail: .*forged in X-Real-IP.*client_ip_header must name a header that the proxy in front sets/)

			assert.match(await throughNginx(edge, bind + appends + setsRealIP), /^0 proven pass/)
			assert.match(await throughNginx(await startEdge(engine, key, trust), bind + appends), /^0 proven pass/)
		})
	}

	it("passes behind an nginx that refuses a client's CF-Connecting-IP, as that CDN does", needs22, async () => {
		const edge = await startEdge(engine, key, 'trusted_proxies 127.0.0.2\nclient_ip_header CF-Connecting-IP')
		const cdn = 'proxy_bind 127.0.0.2; if ($http_cf_connecting_ip) { return 403; } proxy_set_header CF-Connecting-IP $remote_addr;'
		assert.match(await throughNginx(edge, cdn + appends), /^0 proven pass: .*refused if it has CF-Connecting-IP/)
	})

	it('fails behind a trusted TCP balancer, and passes with the PROXY protocol', needs22, async t => {
		async function throughBalancer(port, announces) {
			const balancer = net.createServer(client => {
				const edge = net.connect({ port, host: '127.0.0.1', localAddress: '127.0.0.2' })
				edge.write(announces ? `PROXY TCP4 ${client.remoteAddress} 127.0.0.1 ${client.remotePort} 80\r\n` : '')
				pipeline(client, edge, client, () => {})
			})
			await once(balancer.listen(0, '127.0.0.1'), 'listening')
			t.after(() => void balancer.close())
			return check(`http://127.0.0.1:${balancer.address().port}`)
		}
		const trusting = await startEdge(engine, key, 'trusted_proxies 127.0.0.2')
		assert.match(await throughBalancer(new URL(trusting).port), /^1 unproven fail: .*PROXY protocol/)

		const [port, dir] = [await freePort(), newFolder()]
		const globals = codeBlocks(...section, 'caddyfile').at(-1).replace('10.0.1.0/24', '127.0.0.2/32').replace('{', '{\nadmin off\npersist_config off')
		fs.writeFileSync(`${dir}/Caddyfile`, `${globals}http://:${port} {\nbind 127.0.0.1\ncontember_proxy ${engine.url} {\napi_key {env.KEY}\n}\n}`)
		await start(caddy, ['run'], { cwd: dir, env: { HOME: dir, KEY: key } }, caddyIsReady)
		assert.match(await throughBalancer(port, true), /^0 proven pass/)
	})

	it('fails from an address that the edge trusts', needs22, async () => {
		assert.match(await check(await startEdge(engine, key, 'trust_private on')), /^1 unproven fail: .*set 'trust_private off'/)
		assert.match(await check(await startEdge(engine, key, 'trust_private off')), /^0 proven pass/)
	})

	it("gets an empty 200 through nginx without the manual's line for Host", async () => {
		const port = await freePort()
		await startCaddy(`http://api.example.com:${port} {\nrespond "the site"\n}`)
		const bodyThrough = async line => shell(`curl -sf -H 'Host: api.example.com' ${await startNginx(`proxy_pass http://127.0.0.1:${port}; ${line}`)}`, newFolder())
		assert.deepEqual([await bodyThrough(''), await bodyThrough(passesHost)], ['', 'the site'])
		assert.ok(sectionText('docs/deployment.md', 'Move from nginx').includes(passesHost))
	})
}
