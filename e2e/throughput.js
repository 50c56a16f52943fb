// Compares the edge with a bare reverse_proxy, both before a real engine. See docs/performance.md.
import assert from 'node:assert/strict'
import { Admin } from './lib/api.js'
import { startEdge, startSite } from './lib/edge.js'
import { findEngine } from './lib/engine.js'
import { scratch, shell, stopAll } from './lib/processes.js'
import { quartiles } from './lib/quartiles.js'

const [rounds, seconds] = [12, 4]
const engine = await findEngine()
const admin = new Admin(engine)
const slug = await admin.createNoteProject()
for (let note = 0; note < 10; note++) {
	await admin.run(`mutation { createNote(data: {text: "Note ${note}"}) { ok } }`, {}, `/content/${slug}/live`)
}
const apiKey = await admin.createVisitorKey(slug)

const proxies = [
	{ name: 'reverse_proxy', url: await startSite(`reverse_proxy ${engine.url}`), token: apiKey.token, rates: [] },
	{ name: 'contember_proxy', url: await startEdge(engine, apiKey.token), token: '__LOGIN_TOKEN__', rates: [] },
]

async function requestsPerSecond({ url, token }) {
	const report = await shell(
		`wrk -t1 -c16 -d${seconds} -s "$SCRIPT" -H "Authorization: Bearer $TOKEN" ${url}/content/${slug}/live`,
		scratch, { SCRIPT: `${process.cwd()}/../bench/request.lua`, TOKEN: token, QUERY: 'query { listNote { id text } }' },
	)
	assert.doesNotMatch(report, /Non-2xx|Socket errors/)
	return Number(report.match(/Requests\/sec: *(\S+)/)[1])
}

for (const proxy of [...proxies, ...proxies]) {
	await requestsPerSecond(proxy) // to warm up
}
for (let round = 0; round < rounds; round++) {
	for (const proxy of round % 2 ? proxies : proxies.toReversed()) {
		proxy.rates.push(await requestsPerSecond(proxy))
	}
}
for (const { name, rates } of proxies) {
	console.log(`${name}: ${quartiles(rates, 0)} requests a second (quartiles)`)
}
await stopAll()
