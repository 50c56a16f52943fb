// A test picks its ports long before its servers listen on them, so nothing else may get them meanwhile.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import net from 'node:net'
import { it } from 'node:test'
import { freePort } from './lib/processes.js'

export default () => {
	it('are given once, and are none that the kernel hands out', async () => {
		const ports = await Promise.all(Array.from({ length: 1000 }, freePort))
		assert.equal(new Set(ports).size, ports.length)
		assert.ok(Math.max(...ports) < 32768)
	})

	it('skip one that is in use', async t => {
		const taken = await freePort() + 1
		const server = net.createServer().listen(taken, '127.0.0.1')
		t.after(() => server.close())
		await once(server, 'listening').catch(error => assert.equal(error.code, 'EADDRINUSE'))
		assert.notEqual(await freePort(), taken)
	})
}
