// Runs the configs and the commands of the README and the manual, as they are written there.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import { graphql, randomIP, signIn, signInMutation } from './lib/api.js'
import { codeBlocks, sectionText, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy, startSite } from './lib/edge.js'
import { engineSettings, randomToken, startEngine, startPostgres } from './lib/engine.js'
import { adoption, rollback } from './lib/manual.js'
import { freePort, shell, start } from './lib/processes.js'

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

	it('has alerts that promtool accepts, on series that the edge serves', async () => {
		const [rules] = codeBlocks('docs/operations.md', 'Alerts', 'yaml')
		const dir = newFolder({ 'rules.yml': rules })
		assert.match(await shell('promtool check rules rules.yml', dir), /SUCCESS: 6 rules/)
		const url = await startSite(`metrics /metrics\ncontember_proxy ${engine.url}`)
		const metrics = await (await fetch(`${url}/metrics`)).text()
		for (const series of rules.match(/caddy_[^[]+/g)) {
			assert.ok(metrics.includes(`\n${series} `), series)
		}
	})

	it('notices two rejected sessions only with the values for a small site', async () => {
		const [rules] = codeBlocks('docs/operations.md', 'Alerts', 'yaml')
		const [, ...values] = sectionText('docs/operations.md', 'Alerts').match(/lower `(.*?)` to `(.*?)` and `(.*?)` to `(.*?)`/)
		const lowered = rules.replace(`> ${values[0]}`, `> ${values[1]}`).replace(`for: ${values[2]}`, `for: ${values[3]}`)
		for (const [text, counts, fires] of [[rules, '0x40 1x4 2x40', false], [lowered, '0x40 1x4 2x40', true], [lowered, '0x40 1x44', false]]) {
			const test = {
				interval: '15s',
				input_series: [{ series: 'caddy_contember_tokens_rejected_total', values: counts }],
				promql_expr_test: [{ expr: 'count(ALERTS{alertstate="firing"})', eval_time: '14m', exp_samples: fires ? [{ value: 1 }] : [] }],
			}
			await shell('promtool test rules test.yml', newFolder({ 'rules.yml': text, 'test.yml': JSON.stringify({ rule_files: ['rules.yml'], tests: [test] }) }))
		}
	})

	it('serves as soon as a late engine is up, and alerts while that, its database or the edge is down', async t => {
		const [rules, scraping] = codeBlocks('docs/operations.md', 'Alerts', 'yaml')
		const [port, monitoringPort, prometheusPort, edgePort, metricsPort] = [await freePort(), await freePort(), await freePort(), await freePort(), await freePort()]
		const dir = newFolder({
			'rules.yml': rules,
			'prometheus.yml': `global: {scrape_interval: 500ms, evaluation_interval: 500ms}\nrule_files: [rules.yml]\n${scraping}`
				.replace('engine:4001', `127.0.0.1:${monitoringPort}`).replace('edge:9180', `127.0.0.1:${metricsPort}`),
			'contember.key': key,
			'session.secret': randomToken(),
		})
		const sites = [adoption, rollback].map(({ caddyfile }, i) => withAddresses(caddyfile()[0], `127.0.0.1:${port}`, `http://site${i}.test:${edgePort}`))
		sites.push(codeBlocks('docs/operations.md', 'Alerts', 'caddyfile')[0].replace('9180', metricsPort).replace('10.0.0.5', '127.0.0.1'))
		const edge = await startCaddy(sites.join(''), {}, { dir })
		const prometheus = await start('prometheus', ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${prometheusPort}`],
			{ cwd: dir }, 'ready to receive web requests')
		t.after(() => Promise.all([edge.stop(), prometheus.stop()]))
		const ask = async path => (await (await fetch(`http://127.0.0.1:${prometheusPort}/api/v1/${path}`)).json()).data
		const stored = async series => (await ask(`query?query=${encodeURIComponent(series)}`)).result.length
		async function wantAlerts(names, state = /./) {
			let active
			for (let tries = 0; tries < 900 && String(active) !== String(names); tries++) {
				await sleep(100)
				active = (await ask('alerts')).alerts.filter(alert => state.test(alert.state)).map(alert => alert.labels.alertname).sort()
			}
			assert.deepEqual(active, names)
		}
		const statusAt = (host, path) => shell(`curl -so /dev/null -w '%{http_code}' -H 'Host: ${host}' http://127.0.0.1:${edgePort}${path}`, dir)

		await wantAlerts(['EngineDown'])
		const database = await startPostgres()
		const late = await startEngine({ ...await engineSettings(database), CONTEMBER_PORT: port, CONTEMBER_MONITORING_PORT: monitoringPort })
		assert.deepEqual([await statusAt('site0.test', '/health'), await statusAt('site1.test', '/health')], ['200', '200'])
		await wantAlerts([])

		// A stranger gets no metrics, and adds no series to Prometheus.
		await assert.rejects(graphql(`http://127.0.0.1:${metricsPort}/metrics`, '', { method: 'GET', from: randomIP() }), { code: 'ECONNRESET' })
		await statusAt('site0.test', '/content/made-up/live')
		assert.match(await (await fetch(`http://127.0.0.1:${monitoringPort}/metrics`)).text(), /contember_project="made-up"/)
		await wantAlerts(['BackendKeyRejected']) // the late engine does not know the key
		await sleep(1000)
		assert.deepEqual([await stored('{contember_project="made-up"}'), await stored('contember_info')], [0, 1])
		for (const series of rules.match(/(caddy|contember_db)_[^[]+/g)) {
			assert.ok(await stored(series), series)
		}

		await database.stop()
		assert.deepEqual([await statusAt('site0.test', '/tenant'), await statusAt('site0.test', '/health')], ['500', '200'])
		await wantAlerts(['BackendKeyRejected', 'DatabaseUnreachable'], /firing/)

		await Promise.all([late.stop(), edge.stop()])
		await wantAlerts(['BackendKeyRejected', 'DatabaseUnreachable', 'EdgeDown', 'EngineDown'], /firing/)
	})

	it("leads from an audit entry to that session's requests", needs22, async () => {
		const [dir, section] = [newFolder(), ['docs/operations.md', 'Follow one user through the logs']]
		const url = await startSite(`${codeBlocks(...section, 'caddyfile')[0]}
			contember_proxy ${engine.url} {
				api_key {env.KEY}
			}`, { KEY: key }, { dir })
		const [person, home, away] = [await admin.createPerson(), randomIP(), randomIP()]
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
	})
}
