import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { it } from 'node:test'
import { caddy, startEdge } from './lib/edge.js'

export default ({ engine, admin, modern, edge, needs22 }) => {
	const check = url => {
		const { status, stdout } = spawnSync(caddy, ['contember', 'check', '--edge', url, '--engine', engine.url, '--json'], {
			env: { ...process.env, CONTEMBER_ADMIN_TOKEN: engine.rootToken },
		})
		const report = JSON.parse(stdout)
		const failures = report.checks.filter(it => it.status === 'fail')
		return { status, report, failed: failures.map(it => it.name), warned: report.checks.filter(it => it.status === 'warn').map(it => it.name), message: failures[0]?.message }
	}

	it('passes with a good key', needs22, () => {
		const { status, report, failed } = check(edge)
		assert.deepEqual([status, failed, report.client_ip], [0, [], '127.0.0.1'])
	})

	it('names the missing flag', needs22, async () => {
		const { status, failed, message } = check(await startEdge(engine, await admin.createKey(['login'], false)))
		assert.deepEqual([status, failed], [1, ['flag', 'user_agent']])
		assert.match(message, /trustForwardedClientInfo/)
	})

	it('warns of an unflagged key with forwarder off', needs22, async () => {
		const { status, warned } = check(await startEdge(engine, await admin.createKey(['login'], false), 'forwarder off'))
		assert.deepEqual([status, warned], [0, ['flag']])
	})

	it("fails an administrator's key", needs22, async () => {
		const { status, failed, message } = check(await startEdge(engine, await admin.createKey(['super_admin'], true)))
		assert.deepEqual([status, failed], [1, ['roles']])
		assert.match(message, /super_admin/)
	})

	it('fails a key that the engine does not know', async () => {
		const { status, failed } = check(await startEdge(engine, 'unknown'))
		assert.deepEqual([status, failed], [1, modern ? ['key'] : ['version', 'key']])
	})
}
