// Runs the manual's alerts in a real Prometheus.
import assert from 'node:assert/strict'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { graphql, randomIP } from './lib/api.js'
import { codeBlocks, sectionText, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy, startSite } from './lib/edge.js'
import { engineSettings, randomToken, startEngine, startPostgres } from './lib/engine.js'
import { adoption, rollback } from './lib/manual.js'
import { freePort, shell, start } from './lib/processes.js'

export default ({ engine, key }) => {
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
}
