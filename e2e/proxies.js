// Runs check through proxies that hide the client or let it forge its address, and follows each remedy.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import { pipeline } from 'node:stream'
import { it } from 'node:test'
import { graphql, randomIP, signIn, signInMutation } from './lib/api.js'
import { codeBlocks, sectionText, withAddresses } from './lib/docs.js'
import { caddy, caddyIsReady, newFolder, seenFrom, startCaddy, startEdge } from './lib/edge.js'
import { startNginx } from './lib/nginx.js'
import { freePort, shell, start, typed } from './lib/processes.js'

const section = ['docs/configuration.md', 'Behind a CDN or a load balancer']
const [appends, passesHost] = sectionText(...section).match(/^\| nginx.*/m)[0].match(/proxy_set_header .*?;/g)
const forBalancer = codeBlocks(...section, 'caddyfile').at(-1)
const setsRealIP = 'proxy_set_header X-Real-IP $remote_addr;'

const [, fromOutside] = codeBlocks('docs/deployment.md', '5. Check it', 'sh')
const passes = /^0 PASS PASS\n/

export default ({ engine, admin, key, needs22 }) => {
	/** Returns the exit status and the statuses of addresses and forwarded_for on one line, and then all that check has printed. */
	async function check(url, flags = '', command = './caddy contember check --edge https://api.example.com --engine engine:4000') {
		const line = `${withAddresses(command.trim().replace('localhost', 'engine'), engine.url, url)} ${flags}`
		const { status, output } = await typed(line, newFolder(), { CONTEMBER_ADMIN_TOKEN: engine.rootToken })
		const statuses = ['addresses', 'forwarded_for'].map(name => output.match(new RegExp(`^(\\w+) +${name} `, 'm'))[1])
		return `${status} ${statuses.join(' ')}\n${output}`
	}

	/** Runs the manual's command from outside, for a URL whose server takes the PROXY protocol. */
	const prove = (url, client, flags) => check(url, flags, fromOutside.replace('198.51.100.5', client))

	/** Returns the URL of an nginx that connects to the edge from 127.0.0.9, and sees its visitors at the address `client`. */
	async function nginxBefore(t, edge, lines, client) {
		const url = await startNginx(`proxy_pass ${edge}; proxy_bind 127.0.0.9; ${lines}`, 'set_real_ip_from 127.0.0.1; real_ip_header proxy_protocol;', 'proxy_protocol')
		return seenFrom(client, url, t)
	}

	async function proveThroughNginx(t, options, lines, flags = '', client = randomIP()) {
		return prove(await nginxBefore(t, await startEdge(engine, key, options), lines, client), client, flags)
	}

	const trusted = 'trusted_proxies 127.0.0.9\n'

	it("passes the manual's nginx only with the address from outside", needs22, async t => {
		const client = randomIP()
		const url = await nginxBefore(t, await startEdge(engine, key, `${trusted}trusted_hops 1`), appends + passesHost, client)
		assert.doesNotMatch(await prove(url, client), /WARN|FAIL|SKIP/)
		assert.match(await check(url), /^0 WARN PASS\n.*not proven/s)
		assert.match(await prove(url, randomIP()), /^1 FAIL PASS\n.*correct --client-ip/s)
		assert.match(await proveThroughNginx(t, `${trusted}ipv6_prefix 64`, appends, '', '2001:db8:1:2::7'), /^0 PASS PASS\n.*recorded 2001:db8:1:2::,/s)
	})

	it('fails if the engine records nginx as the client', needs22, async t => {
		for (const [mistake, cause] of [['', 'trusted_proxies'], [`${trusted}client_ip_header X-Client`, 'client_ip_header'], [`${trusted}trusted_hops 7`, 'trusted_hops']]) {
			const client = randomIP()
			const url = await nginxBefore(t, await startEdge(engine, key, mistake), appends, client)
			assert.match(await prove(url, client), new RegExp(`^1 FAIL PASS\\n.*recorded 127.0.0.9, not ${client}[^\\n]*\\n[^\\n]*${cause}`, 's'))
			assert.match(await check(url), /^0 WARN PASS\n.*not proven: the engine recorded 127\.0\.0\.9/s)
		}
		assert.match(await proveThroughNginx(t, trusted, appends), passes)
	})

	it('fails behind a CDN that the edge does not trust', needs22, async t => {
		const [client, cdn] = [randomIP(), '203.0.113.9']
		const through = async options => prove(await nginxBefore(t, await seenFrom(cdn, await startEdge(engine, key, options), t), appends, client), client)
		assert.match(await through(''), /^1 FAIL PASS\n.*recorded 203\.0\.113\.9, not/s)
		assert.match(await through(`trusted_proxies ${cdn}`), passes)
	})

	it("proves nothing from nginx's own machine", needs22, async () => {
		const url = await startNginx(`proxy_pass ${await startEdge(engine, key)}; ${appends}`)
		for (const flags of ['', '--client-ip 127.0.0.1']) {
			assert.match(await check(url, flags), /^0 WARN PASS\n.*a proxy at --edge would have it too/s)
		}
	})

	it('fails behind an nginx that passes X-Forwarded-For on', needs22, async t => {
		for (const options of [trusted, `${trusted}trusted_hops 1`, 'trusted_proxies private_ranges']) {
			assert.match(await proveThroughNginx(t, options, setsRealIP), /^1 FAIL FAIL\n.*forged in X-Forwarded-For.*must append to X-Forwarded-For or overwrite it/s)
			assert.match(await check(await nginxBefore(t, await startEdge(engine, key, options), setsRealIP, randomIP())), /^1 WARN FAIL\n/)
			for (const remedy of [appends, 'proxy_set_header X-Forwarded-For $remote_addr;']) {
				assert.match(await proveThroughNginx(t, options, remedy), passes)
			}
		}
	})

	it("fails behind an nginx that believes anybody's header", needs22, async t => {
		const [edge, client] = [await startEdge(engine, key, `${trusted}trusted_hops 1`), randomIP()]
		async function through(range) {
			const inner = await startNginx(`proxy_pass ${edge}; proxy_bind 127.0.0.9; ${appends}`, `set_real_ip_from ${range}; real_ip_header X-Forwarded-For; real_ip_recursive on;`)
			return prove(await nginxBefore(t, inner, appends, client), client)
		}
		assert.match(await through('0.0.0.0/0'), /^1 FAIL FAIL\n.*set_real_ip_from 0\.0\.0\.0\/0: list only your own proxies/s)
		assert.match(await through('127.0.0.9'), passes)
	})

	it('fails behind an nginx that never sets the client_ip_header', needs22, async t => {
		const options = `${trusted}client_ip_header X-Real-IP`
		assert.match(await proveThroughNginx(t, options, appends), /^1 FAIL FAIL\n.*forged in X-Real-IP.*client_ip_header must name a header that the proxy in front sets/s)
		assert.match(await proveThroughNginx(t, options, appends + setsRealIP), passes)
	})

	it("fails behind an nginx that keeps a client's own value of the client_ip_header", needs22, async t => {
		for (const [name, flags] of [['Fastly-Client-IP', ''], ['X-Client', '--forge X-Client']]) {
			const own = `$http_${name.toLowerCase().replaceAll('-', '_')}`
			const keeps = `set $value ${own}; if ($value = '') { set $value $remote_addr; } proxy_set_header ${name} $value;`
			const options = `${trusted}client_ip_header ${name}`
			assert.match(await proveThroughNginx(t, options, keeps, flags), new RegExp(`^1 FAIL FAIL\\n.*have it overwrite ${name}`, 's'))
			assert.match(await proveThroughNginx(t, options, `proxy_set_header ${name} $remote_addr;`, flags), passes)
		}
	})

	it("passes behind an nginx that refuses a client's CF-Connecting-IP, as that CDN does", needs22, async t => {
		const cdn = 'if ($http_cf_connecting_ip) { return 403; } proxy_set_header CF-Connecting-IP $remote_addr;'
		assert.match(await proveThroughNginx(t, `${trusted}client_ip_header CF-Connecting-IP`, cdn + appends), /^0 PASS PASS\n.*refused if it has CF-Connecting-IP/s)
	})

	/** Runs the manual's lines for the PROXY protocol with a site. Returns the port that stands for 80. */
	async function startBehindBalancer(lines, site, dir = newFolder()) {
		const port = await freePort()
		fs.writeFileSync(`${dir}/Caddyfile`, lines.replace('{', `{\nadmin off\npersist_config off\ndefault_bind 127.0.0.1\nhttp_port ${port}`) + site)
		await start(caddy, ['run'], { cwd: dir, env: { HOME: dir, KEY: key } }, caddyIsReady)
		return port
	}

	it('redirects to HTTPS behind a balancer with the PROXY protocol', async () => {
		async function replyOnPort80(lines) {
			const dir = newFolder()
			await shell('openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -batch -addext subjectAltName=DNS:localhost', dir)
			const port = await startBehindBalancer(lines.replace('10.0.1.0/24', '127.0.0.1/32'), `https://localhost:${await freePort()} {\ntls cert key\n}`, dir)
			return shell(`curl -so /dev/null -w '%{http_code} %{redirect_url}' --haproxy-protocol -H 'Host: localhost' http://127.0.0.1:${port}/tenant`, dir)
		}
		assert.match(await replyOnPort80(forBalancer), /^308 https:\/\/localhost(:\d+)?\/tenant$/)
		assert.equal(await replyOnPort80(forBalancer.split('http://')[0]), '400 ')
	})

	it('fails behind a trusted TCP balancer, and passes with the PROXY protocol', needs22, async t => {
		const client = randomIP()
		async function throughBalancer(port, announces) {
			const balancer = net.createServer(visitor => {
				const edge = net.connect({ port, host: '127.0.0.1', localAddress: '127.0.0.2' })
				edge.write(announces ? `PROXY TCP4 ${client} 127.0.0.1 ${visitor.remotePort} 80\r\n` : '')
				pipeline(visitor, edge, visitor, () => {})
			})
			await once(balancer.listen(0, '127.0.0.1'), 'listening')
			t.after(() => void balancer.close())
			return prove(`http://127.0.0.1:${balancer.address().port}`, client)
		}
		const trusting = await startEdge(engine, key, 'trusted_proxies 127.0.0.2')
		assert.match(await throughBalancer(new URL(trusting).port), /^1 FAIL FAIL\n.*PROXY protocol/s)

		const port = await freePort()
		await startBehindBalancer(forBalancer.replace('10.0.1.0/24', '127.0.0.2/32'), `http://:${port} {\ncontember_proxy ${engine.url} {\napi_key {env.KEY}\n}\n}`)
		assert.match(await throughBalancer(port, true), passes)
	})

	it('fails from an address that the edge trusts, unless that is allowed', needs22, async t => {
		const [edge, client] = [await startEdge(engine, key, 'trust_private on'), randomIP()]
		assert.match(await check(edge), /^1 WARN FAIL\n.*set 'trust_private off'.*--allow forwarded_for fits only/s)
		assert.match(await prove(await seenFrom(client, edge, t), client), passes)
		assert.match(await check(edge, '--allow forwarded_for'), /^0 WARN WARN\n/)
		assert.match(await check(await startEdge(engine, key, 'trust_private off')), /^0 WARN PASS\n/)
	})

	it('names the proxy as a cause if users have used up the rate limit', needs22, async t => {
		const [client, cdn, stranger] = [randomIP(), randomIP(), { email: 'nobody@example.com', password: 'wrong' }]
		const front = async (options, from) => nginxBefore(t, await seenFrom(cdn, await startEdge(engine, key, options), t), appends, from)
		await admin.limitSignIns(t, 2)
		for (let user = 0; user < 2; user++) {
			await signIn(await front('', randomIP()), stranger)
		}
		assert.match(await prove(await front('', client), client), /^1 SKIP SKIP\n.*rate limited.*takes a proxy in front for the client/s)
		assert.match(await prove(await front(`trusted_proxies ${cdn}`, client), client), passes)
	})

	it('names the Host that nginx has not passed on', needs22, async t => {
		const [port, client] = [await freePort(), randomIP()]
		await startCaddy(`http://localhost:${port} {\ncontember_proxy ${engine.url} {\napi_key {env.KEY}\n${trusted}}\n}`, { KEY: key })
		const through = async line => prove((await nginxBefore(t, `http://127.0.0.1:${port}`, appends + line, client)).replace('127.0.0.1', 'localhost'), client)
		assert.match(await through(''), /^1 SKIP SKIP\n.*empty 200 if no site has the request's Host/s)
		assert.match(await through(passesHost), passes)
	})

	it("gets an empty 200 through nginx without the manual's line for Host", async () => {
		const port = await freePort()
		await startCaddy(`http://api.example.com:${port} {\nrespond "the site"\n}`)
		const bodyThrough = async line => shell(`curl -sf -H 'Host: api.example.com' ${await startNginx(`proxy_pass http://127.0.0.1:${port}; ${line}`)}`, newFolder())
		assert.deepEqual([await bodyThrough(''), await bodyThrough(passesHost)], ['', 'the site'])
		assert.ok(sectionText('docs/deployment.md', 'Move from nginx').includes(passesHost))
		assert.ok(sectionText('docs/troubleshooting.md', 'Sign-in succeeds but does not stick').includes(passesHost))
		assert.doesNotMatch(passesHost, /\$http_/, 'under HTTP/3, nginx leaves that empty')
	})

	it("sets the cookie through nginx on any port, with the manual's line for Host", async () => {
		const [edge, person] = [await startEdge(engine, key, 'sessions cookie'), await admin.createPerson()]
		async function getsCookie(line, browsersPort) {
			const url = await startNginx(`proxy_pass ${edge}; ${line}`)
			const host = `admin.test:${browsersPort ?? new URL(url).port}`
			const headers = { 'Host': host, 'Origin': `http://${host}`, 'X-Contember-Token-Path': 'data.signIn.result.token' }
			return 'set-cookie' in (await graphql(`${url}/tenant`, signInMutation(person), { headers })).headers
		}
		assert.deepEqual([await getsCookie('proxy_set_header Host $host;'), await getsCookie(passesHost)], [false, true])
		assert.deepEqual([await getsCookie(passesHost, 8080), await getsCookie(passesHost.replace('$server_port', 8080), 8080)], [false, true])
	})
}
