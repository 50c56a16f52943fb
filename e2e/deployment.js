// Takes a deployment with users through the manual, and checks every caller after each step.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { changePasswordMutation, graphql, randomIP, randomPrivateIP, signIn } from './lib/api.js'
import { codeBlocks } from './lib/docs.js'
import { stockCaddy } from './lib/edge.js'
import {
	adoption, deployments, failures, keyOf, missedStep, open, plainSite, readmeSite, refused, reload, rollback, rotation, rotationSteps,
	secretChange, signedIn, withEdge, withoutEdge,
} from './lib/manual.js'
import { SystemdMachine } from './lib/systemd.js'

const [accessLog] = codeBlocks('docs/operations.md', 'Follow one user through the logs', 'caddyfile')

export default ({ engine, admin, key, needs22 }) => {
	const { newDeployment, openDeployment, needsRoot, isEnabled } = deployments({ engine, admin, needs22 })

	it('adopts the edge, rotates its key, changes its secret and rolls back', needs22, t => wholeManual(t))
	it('does all that under systemd', needsRoot, t => wholeManual(t, SystemdMachine))

	async function wholeManual(t, Kind) {
		const d = await newDeployment(t, Kind)
		const [first, second] = d.edges
		let access = withoutEdge

		/** Changes one edge after the other. A new session from either must always work at both. */
		async function onEachEdge(change, after = access) {
			for (const edge of d.edges) {
				await change(edge)
				await d.wantAccess(after, edge === first ? access : after)
				for (const [at, other] of [[first, second], [second, first]]) {
					assert.equal((await graphql(`${other.url}/tenant`, '{ me { id } }', { token: await d.signIn(at), from: randomIP() })).status, 200)
				}
			}
			access = after
			await Promise.all(d.edges.map(edge => edge.wantNoHarm()))
		}
		/** What a step has done must outlast the service's own reload, and a restart. */
		async function wantItToLast() {
			for (const again of [edge => edge.systemctlReload?.(), edge => edge.restart()]) {
				await Promise.all(d.edges.map(again))
				await d.wantAccess(access)
				await Promise.all(d.edges.map(edge => edge.wantNoHarm()))
			}
		}
		async function addSession(name, form) {
			assert.match(d.tokens[name] = await d.signIn(first), form)
			await d.wantAccess(access = { ...access, [name]: signedIn })
		}

		await Promise.all(d.edges.map(edge => edge.restart(plainSite, stockCaddy)))
		await d.wantAccess(access)

		await t.test('adoption', async () => {
			const [makeFiles, validate, check] = adoption.sh()
			const [printedSite, listToken] = adoption.caddyfile()
			const site = printedSite.replace('{\n', `{\n${accessLog}`)
			await onEachEdge(edge => edge.switchBinary())
			await first.run(makeFiles)
			assert.notEqual((await first.type(makeFiles)).status, 0, 'a second run must overwrite nothing')
			await d.copy('contember.key', 'session.secret', 'login.token')
			await onEachEdge(async edge => {
				edge.writeSite(site)
				assert.doesNotMatch(await edge.run(validate), /WARN.*contember/)
				if (!Kind) { // this one still runs the stock binary
					assert.match(failures(await edge.type(reload)), /unknown module: http\.handlers\.contember/)
				}
			})
			await onEachEdge(edge => edge.restart(site), withEdge)
			await onEachEdge(async edge => assert.doesNotMatch(await edge.run(check), /FAIL|SKIP/))
			assert.match(first.log(), /list it in public_tokens/)
			assert.ok(!first.log().includes(d.tokens['login token']))
			await onEachEdge(edge => edge.addOption(listToken).run(reload))
			await addSession('sealed session', /^cseal2_/)

			const [person, client] = [await admin.createPerson(), { from: randomPrivateIP(), headers: { 'User-Agent': 'an old app' } }]
			const { token } = await signIn(first.url, person, { token: d.tokens['login token'], ...client })
			await graphql(`${second.url}/tenant`, changePasswordMutation(person), { token, ...client })
			for (const type of ['login', 'password_change']) {
				assert.deepEqual(await admin.actors(person, type), [[client.from, 'an old app', await admin.ownAddress(key), 'caddy-contember']])
			}
			const { data } = await graphql(`${first.url}/tenant`, '{ me { sessions { isCurrent trustForwardedClientInfo } } }', { token: d.tokens['raw session'] })
			assert.equal(data.me.sessions.find(session => session.isCurrent).trustForwardedClientInfo, false)
		})

		await t.test('rotation', async () => {
			const oldKey = keyOf(first)
			for (const [, step] of rotationSteps(d).slice(2)) { // these edges have a session_secret
				assert.equal(failures(await step()), '')
				await d.wantAccess(access)
			}
			assert.deepEqual([await isEnabled(oldKey), keyOf(second)], [false, keyOf(first)])
			await wantItToLast()
		})

		await t.test('a change of secret', async () => {
			const [learn, seal, drop] = secretChange.caddyfile().map(line => edge => edge.edit(/session_secret.*\n/, line).run(reload))
			await first.run(secretChange.sh()[0])
			await d.copy('session2.secret')
			await onEachEdge(learn)
			await onEachEdge(seal)
			await addSession('session of the new secret', /^cseal2_/)
			await wantItToLast()
			await onEachEdge(drop, { ...access, 'sealed session': refused })
		})

		await t.test('rollback', async () => {
			const [noteId, reload, disable] = rollback.sh()
			await onEachEdge(edge => edge.edit(/public_tokens.*\n/, '').run(reload))
			await addSession('session made for the rollback', /^[0-9a-f]{40}$/)
			await first.run(noteId)

			const [accessBefore, configBefore] = [access, fs.readFileSync(first.caddyfile, 'utf8')]
			const rollBack = edge => edge.writeSite(plainSite).run(reload)
			await onEachEdge(rollBack, { ...access, 'no token': refused, 'session of the new secret': refused })

			first.edit(/.*/s, configBefore)
			await first.run(reload)
			await d.wantAccess(accessBefore, access)
			await rollBack(first)

			assert.match(await first.run(disable, 'y'), /no --edge was given.*Disabled/s)
			assert.equal(await isEnabled(keyOf(first)), false)
			await d.wantAccess(access)

			const [, , makeKey, switchKey] = rotation.sh()
			await first.edit(/.*/s, configBefore).run(makeKey + switchKey)
			await d.wantAccess(accessBefore, access)
		})
	}

	it("is right to advise against listing a project's public token", needs22, async t => {
		const d = await openDeployment(t)
		const listed = await admin.createVisitorKey(d.projects.shop.slug)
		await d.edges[0].addOption(`public_tokens ${d.tokens.listed = listed.token}\n`).run(reload)
		await d.wantAccess({ ...open, listed: open['no token'] }, { ...open, listed: 'reads shop' })
		await admin.run('mutation($id: String!) { disableApiKey(id: $id) { ok } }', listed)
		await d.wantAccess({ ...open, listed: open['no token'] }, { ...open, listed: refused })
	})

	it('moves on from the login token as its key, as after an upgrade of the engine', needs22, async t => {
		const d = await newDeployment(t)
		const [first] = d.edges
		const everywhere = async (pattern, line) => {
			await Promise.all(d.edges.map(edge => edge.edit(pattern, line).run(reload)))
			await d.wantAccess({ ...withEdge, 'sealed session': signedIn })
		}
		for (const edge of d.edges) {
			fs.writeFileSync(edge.file('contember.key'), d.tokens['login token'])
			await edge.restart(readmeSite.replace(/api_key.*\n/, '$&forwarder off\n'))
		}
		d.tokens['sealed session'] = await d.signIn(first, { token: undefined })
		const steps = rotationSteps(d).map(([, step]) => async () => assert.equal(failures(await step()), ''))
		for (const step of steps.slice(0, 2)) {
			await step()
		}
		await first.run(secretChange.sh()[0])
		await d.copy('session2.secret')
		for (const line of secretChange.caddyfile().slice(0, 2)) {
			await everywhere(/session_secret.*\n/, line)
		}
		for (const step of steps.slice(2, -1)) {
			await step()
		}
		await everywhere(/forwarder off/, 'flag_sessions on')
		assert.match(await d.signIn(first, { token: undefined }), /^cseal2_/)
	})

	it('rotates the key under traffic', needs22, async t => {
		const d = await openDeployment(t)
		const oldKey = keyOf(d.edges[0])
		const outcomes = []
		let running = true
		t.after(() => running = false)
		const traffic = Promise.all([d.tokens['sealed session'], undefined].map(async token => {
			for (let sent = 0; running && sent < 5000; sent++) {
				outcomes.push(await graphql(`${d.edges[sent % 2].url}/tenant`, '{ me { id } }', { token }).then(reply => reply.status, error => error.code))
				await sleep(5)
			}
		}))
		for (const [, step] of rotationSteps(d)) {
			assert.equal(failures(await step()), '')
			await d.wantAccess(open)
		}
		running = false
		await traffic
		assert.equal(await isEnabled(oldKey), false)
		const lost = outcomes.filter(outcome => outcome !== 200)
		t.diagnostic(`${outcomes.length} requests, of which ${lost.length} raced a reload`)
		assert.ok(outcomes.length > 10 && lost.length < 10 && lost.every(code => ['ECONNRESET', 'EPIPE'].includes(code)), `${lost} of ${outcomes.length}`)
	})

	// This operator goes on even after an error.
	for (const [omitted, message] of Object.entries({
		'1': /open session\.secret: no such file.*still uses/s,
		'2': /--like needs the id/,
		'3': /cannot stat.*still uses/s,
		"3's copy": /cannot stat.*still uses/s,
		'4 on the first edge': /still uses/,
		'4 on the second edge': /still uses/,
		'5': /^$/,
	})) {
		it(`harms nobody without step ${omitted}`, needs22, async t => {
			const d = await openDeployment(t)
			const oldKey = keyOf(d.edges[0])
			let said = ''
			for (const [, step] of rotationSteps(d).filter(([name]) => name !== omitted)) {
				said += failures(await step())
				await d.wantAccess(open)
			}
			assert.match(said, message)
			assert.ok(await isEnabled(oldKey))
		})
	}

	for (const omitted of [["1's line"], ['1', "1's line"]]) {
		it(`brings the sessions back without step ${omitted.join(' and ')}`, needs22, async t => {
			const d = await openDeployment(t)
			for (const edge of d.edges) { // earlier rotations, so that the number has two digits
				await edge.run('for n in 1 2 3 4 5 6 7 8 9; do openssl rand -hex 20 > contember.key.~$n~; done')
			}
			for (const [, step] of rotationSteps(d).filter(([name]) => !omitted.includes(name))) {
				assert.equal(failures(await step()), '')
			}
			d.tokens['later session'] = await d.signIn(d.edges[1], { token: undefined })
			await d.wantAccess({ ...open, 'sealed session': refused, 'later session': signedIn })
			await d.edges[0].run('[ -e session.secret ] || openssl rand -hex 32 > session.secret') // which was never in use
			for (const edge of d.edges) {
				await edge.run(missedStep.sh()[0])
				assert.notEqual((await edge.type(missedStep.sh()[0])).status, 0, 'a second run must change nothing')
				await edge.addOption(missedStep.caddyfile()[0]).run(reload)
			}
			await d.wantAccess({ ...open, 'later session': signedIn })

			for (const [, step] of rotationSteps(d).slice(2)) { // the next rotation
				assert.equal(failures(await step()), '')
			}
			await d.wantAccess({ ...open, 'later session': signedIn })
		})
	}

	it('brings back an edge that was forgotten altogether', needs22, async t => {
		const d = await openDeployment(t)
		const steps = Object.fromEntries(rotationSteps(d))
		for (const step of Object.keys(steps).filter(name => !['4 on the second edge', '5'].includes(name))) {
			await steps[step]()
		}
		await d.edges[0].run(rotation.sh().at(-1))
		await d.wantAccess(open, { ...open, 'no token': refused })
		await steps['4 on the second edge']()
		await d.wantAccess(open)
	})

	it('names the old key to an operator who has lost its id', needs22, async t => {
		const d = await openDeployment(t)
		const [first] = d.edges
		const oldKey = keyOf(first)
		for (const [, step] of rotationSteps(d).slice(0, -1)) {
			await step()
		}
		const disable = d.forAllEdges(rotation.sh().at(-1))
		const [, id] = failures(await first.type(`unset old\n${disable}`)).match(/likeliest first: (\S+)/)
		await first.run(`old=${id}\n${disable}`)
		assert.equal(await isEnabled(oldKey), false)
		await d.wantAccess(open)
	})

	it('says so if it cannot note the id', needs22, async t => {
		const d = await openDeployment(t)
		await d.edges[0].shutDown()
		for (const noteId of [rotation.sh()[1], rollback.sh()[0]]) {
			assert.match(failures(await d.edges[0].type(noteId)), /check has named no key/)
		}
	})

	it('loses nothing if each step is done twice', needs22, async t => {
		const d = await openDeployment(t)
		for (const [name, step] of rotationSteps(d)) {
			await step()
			if (name !== "1's line") {
				await step()
			}
			await d.wantAccess(open)
		}
	})

	it('stops at the id of any other key', needs22, async t => {
		const d = await openDeployment(t)
		const [first] = d.edges
		const steps = rotationSteps(d)
		const disable = async token => first.type(d.forAllEdges(rotation.sh().at(-1)).replace('$old', await admin.keyId(token)))
		for (const [, step] of steps.slice(0, 5)) {
			await step()
		}
		const newKey = fs.readFileSync(first.file('contember.key.new'), 'utf8').trim()
		const contentKey = (await first.run(`./caddy contember create-key --engine ${engine.url} --project ${d.projects.shop.slug}:visitor 2>/dev/null`)).trim()
		assert.match(failures(await disable(newKey)), /is newer.*stays enabled/s)
		for (const [, step] of steps.slice(5, -1)) {
			await step()
		}
		for (const [token, says] of [
			[engine.rootToken, /is that of CONTEMBER_ADMIN_TOKEN/],
			[newKey, /still uses/],
			[d.tokens['login token'], /Last used: +20.*another description.*\[y\/N\]/s],
			[d.tokens['deploy token'], /administrative role: deployer.*\[y\/N\]/s],
			[d.tokens["shop's public token"], /lacks: visitor in.*\[y\/N\]/s],
			[contentKey, /lacks: visitor in.*\[y\/N\]/s],
		]) {
			assert.match(failures(await disable(token)), says)
			assert.ok(await isEnabled(token))
		}
		const liveId = await admin.keyId(newKey)
		assert.match(failures(await first.type(`./caddy contember disable-key --engine ${engine.url} ${liveId}`)), /no --edge was given.*\[y\/N\]/s)
		await d.wantAccess(open)
	})
}
