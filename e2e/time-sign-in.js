// Measures what the question about the flag adds to a sign-in. See docs/performance.md.
import assert from 'node:assert/strict'
import { Admin, signIn } from './lib/api.js'
import { startEdge } from './lib/edge.js'
import { findEngine } from './lib/engine.js'
import { stopAll } from './lib/processes.js'
import { quartiles } from './lib/quartiles.js'

const rounds = 300
const engine = await findEngine()
const admin = new Admin(engine)
const key = await admin.createKey(['login'], true)
const edges = [
	{ name: 'no question', url: await startEdge(engine, key, 'forwarder off'), prefix: 'cseal1_', times: [] },
	{ name: 'question', url: await startEdge(engine, key), prefix: 'cseal2_', times: [] },
]

for (let round = 0; round < rounds; round++) {
	const person = await admin.createPerson()
	for (const { url, prefix, times } of round % 2 ? edges : edges.toReversed()) {
		const start = performance.now()
		const { token } = await signIn(url, person, { flagged: true })
		times.push(performance.now() - start)
		assert.ok(token.startsWith(prefix))
	}
}

const added = edges[1].times.map((time, round) => time - edges[0].times[round])
for (const { name, times } of [...edges, { name: 'added', times: added }]) {
	console.log(`${name}: ${quartiles(times, 1)} ms (quartiles)`)
}
await stopAll()
