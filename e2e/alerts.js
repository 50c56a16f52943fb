// Runs the manual's alerts in a real Prometheus.
import assert from 'node:assert/strict'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeBlocks, sectionText, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy, startEdge, startSite } from './lib/edge.js'
import { engineSettings, randomToken, startEngine, startPostgres } from './lib/engine.js'
import { adoption, rollback } from './lib/manual.js'
import { startNginx } from './lib/nginx.js'
import { freePort, shell, start } from './lib/processes.js'

const [rules, scraping] = codeBlocks('docs/operations.md', 'Alerts', 'yaml')

/** Returns the manual's site for Prometheus, whose probe asks a host name at a port. */
const monitoringSite = (port, host, edgePort) => codeBlocks('docs/operations.md', 'Alerts', 'caddyfile')[0]
	.replace('9180', port).replace('10.0.0.5', '127.0.0.1').replace('https://api.example.com', `http://127.0.0.1:${edgePort}`).replace('api.example.com', host)

/** Starts a Prometheus with the manual's rules and jobs. It asks twice a second, and waits seconds in place of minutes. */
async function startPrometheus(t, edgePort, enginePort, jobs = scraping) {
	const port = await freePort()
	const dir = newFolder({
		'rules.yml': rules.replaceAll('for: 1m', 'for: 2s'),
		'prometheus.yml': `global: {scrape_interval: 500ms, evaluation_interval: 500ms}\nrule_files: [rules.yml]\n${jobs}`
			.replace('engine:4001', `127.0.0.1:${enginePort}`).replaceAll('edge:9180', `127.0.0.1:${edgePort}`),
	})
	const { stop } = await start('prometheus', ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${port}`],
		{ cwd: dir }, 'ready to receive web requests')
	t.after(stop)
	const ask = async path => (await (await fetch(`http://127.0.0.1:${port}/api/v1/${path}`)).json()).data
	const stored = async series => (await ask(`query?query=${encodeURIComponent(series)}`)).result.length

	/** Waits until each job has been scraped, these alerts fire, and no other is pending. */
	async function wantAlerts(...names) {
		const want = [3, ...names.map(name => `${name} firing`)]
		let found
		for (let tries = 0; tries < 600 && String(found) !== String(want); tries++) {
			await sleep(100)
			found = [await stored('up'), ...(await ask('alerts')).alerts.map(alert => `${alert.labels.alertname} ${alert.state}`).sort()]
		}
		assert.deepEqual(found, want)
	}
	return { stored, wantAlerts }
}

export default ({ engine }) => {
	it('has alerts that promtool accepts, on series that the edge serves', async () => {
		const [forProjects] = codeBlocks('docs/upgrading.md', 'From 0.3.0 or before', 'yaml')
		const dir = newFolder({ 'rules.yml': rules + forProjects.replace(/^(?=.)/gm, '      ') })
		assert.match(await shell('promtool check rules rules.yml', dir), /SUCCESS: 7 rules/)
		const url = await startSite(`metrics /metrics\ncontember_proxy ${engine.url}`)
		const metrics = await (await fetch(`${url}/metrics`)).text()
		for (const series of rules.match(/caddy_[^[]+/g)) {
			assert.ok(metrics.includes(`\n${series} `), series)
		}
	})

	it('notices two rejected sessions only with the values for a small site', async () => {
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

	it('serves as soon as a late engine is up, and alerts of each outage with no traffic', async t => {
		const [port, monitoringPort, edgePort, metricsPort] = [await freePort(), await freePort(), await freePort(), await freePort()]
		const database = await startPostgres()
		const settings = { ...await engineSettings(database), CONTEMBER_PORT: port, CONTEMBER_MONITORING_PORT: monitoringPort }
		const dir = newFolder({ 'contember.key': settings.CONTEMBER_LOGIN_TOKEN, 'session.secret': randomToken() })
		let edge
		async function restartEdge(upstreamPort) {
			await edge?.stop()
			const sites = [adoption, rollback].map(({ caddyfile }, i) => withAddresses(caddyfile()[0], `127.0.0.1:${upstreamPort}`, `http://site${i}.test:${edgePort}`))
			edge = await startCaddy(sites.join('') + monitoringSite(metricsPort, 'site0.test', edgePort), {}, { dir })
		}
		await restartEdge(port)
		const { stored, wantAlerts } = await startPrometheus(t, metricsPort, monitoringPort)
		const statusAt = (host, path) => shell(`curl -so /dev/null -w '%{http_code}' -H 'Host: ${host}' http://127.0.0.1:${edgePort}${path}`, dir)

		await wantAlerts('EngineDown', 'ProbeFailing')
		const late = await startEngine(settings)
		assert.deepEqual([await statusAt('site0.test', '/health'), await statusAt('site1.test', '/health')], ['200', '200'])
		await wantAlerts()
		assert.doesNotMatch(edge(), /"warn".*"http\.handlers\.contember"/)

		// A stranger adds no series to Prometheus.
		await statusAt('site0.test', '/content/made-up/live')
		assert.match(await (await fetch(`http://127.0.0.1:${monitoringPort}/metrics`)).text(), /contember_project="made-up"/)
		await sleep(1000)
		assert.deepEqual([await stored('{contember_project="made-up"}'), await stored('contember_info')], [0, 1])
		for (const series of rules.match(/caddy_[^[]+/g)) {
			assert.ok(await stored(series), series)
		}

		await restartEdge(await freePort())
		await wantAlerts('ProbeFailing')
		await restartEdge(port)
		await wantAlerts()

		const sql = command => shell(`psql -Atd tenant -c "${command}"`, dir, { PGHOST: '127.0.0.1', PGPORT: database.port, PGUSER: 'contember', PGPASSWORD: database.password })
		const hanging = sql('LOCK tenant.api_key; SELECT pg_sleep(50)').catch(String)
		await wantAlerts('ProbeFailing')
		await sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query LIKE 'LOCK %'")
		assert.match(await hanging, /canceling statement/)
		await wantAlerts()

		await database.stop()
		assert.deepEqual([await statusAt('site0.test', '/tenant'), await statusAt('site0.test', '/health')], ['500', '200'])
		await wantAlerts('ProbeFailing')

		await Promise.all([late.stop(), edge.stop()])
		await wantAlerts('EdgeDown', 'EngineDown', 'ProbeFailing')
	})

	it('alerts of an outage behind a cache', async t => {
		const database = await startPostgres()
		const settings = { ...await engineSettings(database), CONTEMBER_MONITORING_PORT: await freePort() }
		const [own, metricsPort] = [await startEngine(settings), await freePort()]
		t.after(own.stop)
		const edge = await startEdge(own, settings.CONTEMBER_LOGIN_TOKEN)
		const cache = await startNginx(`proxy_pass ${edge}; proxy_cache all; proxy_cache_valid 200 10m;`, 'proxy_cache_path cache keys_zone=all:1m;')
		t.after((await startCaddy(monitoringSite(metricsPort, 'site.test', new URL(cache).port))).stop)
		const { wantAlerts } = await startPrometheus(t, metricsPort, settings.CONTEMBER_MONITORING_PORT)
		const statusOfOneURL = async () => (await fetch(`${cache}/tenant?query={me{id}}`)).status
		await wantAlerts()
		assert.equal(await statusOfOneURL(), 200)

		await database.stop()
		await wantAlerts('ProbeFailing')
		assert.equal(await statusOfOneURL(), 200, 'the cache has no effect')
	})

	it('takes no other 200 for an answer to the probe', async t => {
		const present = port => monitoringSite(port, 'site.test', port)
		for (const [site, jobs] of [
			[port => `http://:${port} {\n@others not remote_ip 127.0.0.1\nabort @others\nmetrics\n}`, scraping], // that of 0.2.1
			[present, scraping.replace('/probe', '/prob')],
		]) {
			const port = await freePort()
			t.after((await startCaddy(site(port))).stop)
			const { stored, wantAlerts } = await startPrometheus(t, port, port, jobs)
			await wantAlerts('ProbeFailing')
			assert.equal(await stored('up == 1'), 3)
		}
	})

	it('alerts of a key that the engine refuses', async t => {
		const [edgePort, metricsPort] = [await freePort(), await freePort()]
		const site = `http://:${edgePort} {\ncontember_proxy ${engine.url} {\napi_key {env.KEY}\n}\n}\n`
		t.after((await startCaddy(site + monitoringSite(metricsPort, 'site.test', edgePort), { KEY: randomToken() })).stop)
		const { wantAlerts } = await startPrometheus(t, metricsPort, await freePort())
		await wantAlerts('BackendKeyRejected', 'EngineDown', 'ProbeFailing') // nothing serves this engine's metrics
	})
}
