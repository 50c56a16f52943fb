import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { Admin, graphql, signIn } from './lib/api.js'
import { caddy, startEdge } from './lib/edge.js'
import { engineSettings, randomToken, startEngine, startPostgres } from './lib/engine.js'

const noteVariable = {
	modification: 'patchAclSchema',
	patch: [{ op: 'add', path: '/roles/visitor/variables/note', value: { type: 'entity', entityName: 'Note' } }],
}

const runAt = (engine, token, ...args) => spawnSync(caddy, ['contember', ...args, '--engine', engine.url], {
	env: { ...process.env, CONTEMBER_ADMIN_TOKEN: token },
	encoding: 'utf8',
})

export default ({ engine, admin, modern, key, edge, needs22 }) => {
	const run = (...args) => runAt(engine, engine.rootToken, ...args)
	const check = (url, ...flags) => {
		const { status, stdout } = run('check', '--edge', url, '--json', ...flags)
		const report = JSON.parse(stdout)
		const failures = report.checks.filter(it => it.status === 'fail')
		return { status, report, failed: failures.map(it => it.name), warned: report.checks.filter(it => it.status === 'warn').map(it => it.name), message: failures[0]?.message }
	}

	it('creates a key for sign-ins and two projects, which passes the check', needs22, async () => {
		const slugs = [await admin.createNoteProject(), await admin.createNoteProject()]
		const { stdout, stderr } = run('create-key', '--login', ...slugs.flatMap(slug => ['--project', `${slug}:visitor`]))
		assert.match(stdout, /^[0-9a-f]{40}\n$/, stderr)
		const url = await startEdge(engine, stdout)
		assert.equal(check(url).status, 0)
		for (const slug of slugs) {
			assert.deepEqual((await graphql(`${url}/content/${slug}/live`, '{ listNote { id } }')).data, { listNote: [] })
		}
		const { token } = await signIn(url, await admin.createPerson())
		assert.equal((await graphql(`${url}/content/${slugs[0]}/live`, '{ listNote { id } }', { token })).status, 404, 'a session is not the key')

		await admin.run('mutation($id: String!) { disableApiKey(id: $id) { ok } }', { id: stderr.match(/[0-9a-f-]{36}/)[0] })
		assert.deepEqual(check(url).failed, ['key'])
	})

	it('creates a public-only key, of which the check warns', needs22, async () => {
		const { stdout } = run('create-key', '--project', `${await admin.createNoteProject()}:visitor`)
		const { status, warned } = check(await startEdge(engine, stdout))
		assert.deepEqual([status, warned], [0, ['audit_entry']])
	})

	it("names a global and a project's key, and disables each once no edge uses it", needs22, async () => {
		const projectKey = await admin.createVisitorKey(await admin.createNoteProject(), { description: 'of a project' })
		const { stdout, stderr } = run('create-key', '--login', '--description', 'global')
		for (const { id, token, description } of [
			{ ...projectKey, description: 'of a project' },
			{ id: stderr.match(/[0-9a-f-]{36}/)[0], token: stdout, description: 'global' },
		]) {
			const url = await startEdge(engine, token)
			const { report } = check(url)
			assert.equal(report.key_id, id)
			assert.ok(report.checks.find(it => it.name === 'key').message.includes(`"${description}"`))

			assert.match(run('disable-key', '--edge', edge, '--edge', url, id).stderr, /still uses/)
			assert.equal(check(url).report.key_id, id)
			assert.equal(run('disable-key', '--edge', edge, id).status, 0)
			assert.deepEqual(check(url).failed, ['key'])
		}
		const unknown = randomUUID()
		assert.ok(run('disable-key', unknown).stderr.includes(`no key with the id ${unknown}`))
	})

	it('creates a key like another, with its variables, and never like an administrator', needs22, async () => {
		const slug = await admin.createNoteProject(noteVariable)
		const memberships = [{ role: 'visitor', variables: [{ name: 'note', values: [randomUUID(), randomUUID()] }] }]
		const { result } = await admin.run(`mutation($slug: String!, $memberships: [MembershipInput!]!) {
			createApiKey(projectSlug: $slug, description: "the model", memberships: $memberships) { ok result { apiKey { id } } }
		}`, { slug, memberships })
		const { stdout, stderr } = run('create-key', '--like', result.apiKey.id, '--login')
		const query = '{ me { roles projects { project { slug } memberships { role variables { name values } } } } }'
		const { data } = await graphql(`${engine.url}/tenant`, query, { token: stdout.trim() })
		assert.deepEqual(data?.me, { roles: ['login'], projects: [{ project: { slug }, memberships }] }, stderr)
		assert.equal((await admin.run(`{ projectBySlug(slug: "${slug}") { apiKeys { description } } }`)).apiKeys[0].description, 'the model')
		assert.match(run('create-key', '--like', await admin.keyId(engine.rootToken)).stderr, /administrative role \(super_admin/)
	})

	it('names an unknown project or role', async () => {
		assert.match(run('create-key', '--project', 'nowhere:visitor').stderr, /no project "nowhere"/)
		assert.match(run('create-key', '--project', `${await admin.createNoteProject()}:nobody`).stderr, /no role "nobody".*visitor/)
	})

	it('disables a key that cannot join its project', needs22, async () => {
		const slug = await admin.createNoteProject(noteVariable)
		const { status, stdout, stderr } = run('create-key', '--login', '--project', `${slug}:visitor`)
		assert.deepEqual([status, stdout], [1, ''])
		assert.match(stderr, /Variable note .* was disabled/)
	})

	it('says what became of a key if the engine fails after the change, and its remedy works', needs22, async t => {
		const [database, unstored] = [await startPostgres(), randomToken()]
		const own = await startEngine({ ...await engineSettings(database), CONTEMBER_ROOT_TOKENS: unstored })
		t.after(() => own.stop().then(database.stop))
		const keys = async () => (await new Admin(own).run('{ globalApiKeys { id description enabled } }')).filter(key => key.description === 'caddy-contember')
		const working = runAt(own, own.rootToken, 'create-key', '--login').stderr.match(/[0-9a-f-]{36}/)[0]

		const created = runAt(own, unstored, 'create-key', '--login')
		const { id } = (await keys()).find(key => key.id !== working)
		assert.deepEqual([created.status, created.stdout, created.stderr.includes(working)], [1, '', false])
		assert.match(created.stderr, new RegExp(`was made all the same, and is enabled: ${id} .*disable-key.*CONTEMBER_ROOT_TOKENS`))

		const disabled = runAt(own, unstored, 'disable-key', id)
		assert.equal(disabled.status, 0, disabled.stderr)
		assert.match(disabled.stdout, /^Disabled.*list confirms/)
		assert.deepEqual((await keys()).filter(key => key.enabled).map(key => key.id), [working])
	})

	it('says that a change may still take effect if the database is locked, and it does', needs22, async t => {
		const database = await startPostgres()
		const own = await startEngine(await engineSettings(database))
		t.after(() => own.stop().then(database.stop))
		const psql = ['-qAtd', `postgresql://contember:${database.password}@127.0.0.1:${database.port}/tenant`]
		async function whileLocked(...args) {
			const session = spawn('psql', psql)
			session.stdin.write('BEGIN; LOCK tenant.api_key IN SHARE MODE; SELECT 1;\n')
			await once(session.stdout, 'data')
			const result = runAt(own, own.rootToken, ...args, '--timeout', '2s')
			session.stdin.end()
			await once(session, 'exit')
			await sleep(1000)
			return result
		}
		const keys = async () => (await new Admin(own).run('{ globalApiKeys { id description enabled } }')).filter(key => key.description === 'caddy-contember')
		assert.deepEqual(await keys(), [])
		await sleep(500) // the engine notes the token's use after it has answered

		assert.match((await whileLocked('create-key', '--login')).stderr, /may still take effect.*--like unknown/)
		const [{ id }] = await keys()
		assert.ok(runAt(own, own.rootToken, 'create-key', '--like', 'unknown').stderr.includes(id))
		assert.match((await whileLocked('disable-key', id)).stderr, /may still take effect.*Run disable-key/)
		assert.match(runAt(own, own.rootToken, 'disable-key', id).stdout, /already disabled/)
	})

	it('says what to do on an older engine', { skip: modern && 'the engine is 2.2 or later' }, () => {
		assert.match(run('create-key', '--login').stderr, /older than 2\.2.*forwarder off/)
	})

	it('passes with a good key', needs22, () => {
		const { status, report, failed } = check(edge)
		assert.deepEqual([status, failed, report.client_ip], [0, [], '127.0.0.1'])
	})

	it('proves sealing with any key, and fails sessions plain unless that is allowed', async () => {
		const sealing = url => check(url).report.checks.at(-1)
		const publicOnly = await admin.createVisitorKey(await admin.createNoteProject())
		for (const url of [edge, await startEdge(engine, publicOnly.token)]) {
			assert.deepEqual([sealing(url).name, sealing(url).status], ['sealing', 'pass'])
		}
		const plain = await startEdge(engine, key, 'sessions plain')
		assert.deepEqual([sealing(plain).status, check(plain).status], ['fail', 1])
		const allowed = check(plain, '--allow', 'sealing')
		assert.deepEqual([allowed.warned.at(-1), allowed.status], ['sealing', check(edge).status])
	})

	it('names the missing flag', needs22, async () => {
		const { status, failed, message } = check(await startEdge(engine, await admin.createKey(['login'], false)))
		assert.deepEqual([status, failed], [1, ['flag', 'user_agent']])
		assert.match(message, /trustForwardedClientInfo/)
	})

	it('warns of an unflagged key with forwarder off', needs22, async () => {
		const { status, warned } = check(await startEdge(engine, await admin.createKey(['login'], false), 'forwarder off'))
		assert.deepEqual([status, warned], [0, ['flag', 'addresses']])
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
