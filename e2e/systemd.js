// What can go wrong under systemd, and the way from its earlier layouts. deployment.js follows the whole manual there.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { graphql } from './lib/api.js'
import { codeBlocks } from './lib/docs.js'
import { stockCaddy } from './lib/edge.js'
import { adoption, deployments, failures, keyOf, open, plainSite, readmeSite, reload, rotationSteps } from './lib/manual.js'
import { shell } from './lib/processes.js'
import { SystemdMachine, packageUnits, serviceUser } from './lib/systemd.js'

const upgrade = ['docs/upgrading.md', 'Move the secrets out of /etc/caddy']
const [copySecrets, cleanUp, searchHistory, disableToken] = codeBlocks(...upgrade, 'sh')
const [, validate] = adoption.sh()
const [installNew, validateNew, goBack] = codeBlocks('docs/operations.md', 'Upgrade under systemd', 'sh')
const servedSecret = /the root of a file_server holds \S*contember\.key/

// Users have units with these additions. Never change them.
const newBinary = `ExecStart=
ExecStart=/usr/local/bin/caddy run --config /etc/caddy/Caddyfile
ExecReload=
`
const reloadNewBinary = 'ExecReload=/usr/local/bin/caddy reload --config /etc/caddy/Caddyfile --force\n'
const earlierLayouts = {
	WorkingDirectory: {
		dropIn: `WorkingDirectory=/etc/caddy
ExecStartPre=+/bin/chown -R caddy: /etc/caddy
${newBinary}ExecReload=+/bin/chown -R caddy: /etc/caddy
${reloadNewBinary}`,
		keyFile: '{file.contember.key}',
		servedAt: '/contember.key',
	},
	LoadCredential: {
		dropIn: `${newBinary}${reloadNewBinary}LoadCredential=contember.key:/etc/caddy/contember.key\n`,
		keyFile: '{file.{$CREDENTIALS_DIRECTORY}/contember.key}',
		servedAt: '/run/credentials/contember.key',
	},
}

export default context => {
	const { engine, admin } = context
	const { openDeployment, needsRoot, isEnabled } = deployments(context)

	it('names a relative path before it can take a site down', needsRoot, async t => {
		const d = await openDeployment(t, SystemdMachine)
		const [first] = d.edges
		const config = fs.readFileSync(first.caddyfile, 'utf8')
		for (const [mistaken, message] of [
			[config.replace(`${first.dir}/`, ''), /open contember\.key: no such file.*write its full path/],
			[config.replace('contember_proxy', 'log {\noutput file access.log\n}\n$&'), /access\.log: permission denied/],
		]) {
			fs.writeFileSync(first.caddyfile, mistaken)
			assert.match(failures(await first.type(validate)), message)
			assert.match(failures(await first.type(reload)), message)
			await d.wantAccess(open)
		}
		await first.wantNoHarm()
	})

	it('changes no owner through a link, and starts without the folder', needsRoot, async t => {
		const d = await openDeployment(t, SystemdMachine)
		const [first] = d.edges
		await first.run(`ln -s /etc/caddy/shared.pem link; ln -s /etc/caddy folder; ${validate}\n${reload}`)
		await first.wantNoHarm()

		fs.renameSync(first.dir, `${first.dir}.gone`)
		await first.restart(plainSite)
		assert.equal(await first.statusOf('/public.txt'), 200)
	})

	it("drops the package's check and the operator's earlier lines, and runs those below ours", needsRoot, async t => {
		const d = await openDeployment(t, SystemdMachine)
		const [first] = d.edges
		const ours = first.dropIn
		const own = name => `ExecStartPre=/bin/touch /var/lib/caddy/${name}\n`
		first.dropIn = own('above') + ours + own('below')
		await first.run('systemctl restart caddy')
		assert.deepEqual(['above', 'below'].map(name => fs.existsSync(first.path(`/var/lib/caddy/${name}`))), [false, true])
		await d.wantAccess(open)

		first.dropIn = ours.replace('ExecStartPre=\n', '')
		assert.match(failures(await first.type('systemctl restart caddy')), /unrecognized directive: contember_proxy/)
	})

	it("validates with the unit's variables, and with no others", needsRoot, async t => {
		const d = await openDeployment(t, SystemdMachine)
		const [first] = d.edges
		const ours = first.dropIn
		first.edit(/api_key .*/, 'api_key {env.CONTEMBER_API_KEY}\nforwarder {env.EDGE_NAME}')
		fs.writeFileSync(first.path('/etc/caddy/variables'), `CONTEMBER_API_KEY=${keyOf(first)}\n`, { mode: 0o600 })
		first.dropIn = `${ours}Environment="EDGE_NAME=edge one"\n`
		assert.match(failures(await first.type(`export CONTEMBER_API_KEY=a\n${validate}`)), /CONTEMBER_API_KEY} is empty or not set/)
		first.dropIn += 'EnvironmentFile=/etc/caddy/variables\n'
		await first.run(`${validate.trim()} && systemctl restart caddy`)
		await d.wantAccess(open)
	})

	it('upgrades the binary, and goes back', needsRoot, async t => {
		const d = await openDeployment(t, SystemdMachine)
		const [first] = d.edges
		const installed = () => fs.readFileSync(first.path('/usr/local/bin/caddy'), 'utf8')
		const old = installed()
		const install = build => {
			fs.writeFileSync(first.path('/root/caddy'), build)
			return first.run(`(cd ~ && ${installNew.trim()} && ${installNew.trim()})`) // a second time loses nothing
		}

		await install(`#!/bin/sh\nexec ${stockCaddy} "$@"`) // built without the plugin
		assert.match(failures(await first.type(validateNew)), /unrecognized directive/)
		await d.wantAccess(open)
		await first.run(goBack)
		assert.equal(installed(), old)
		await d.wantAccess(open)

		await install(`${old} # newer`)
		await first.run(`${validateNew.trim()} && systemctl restart caddy`)
		const version = (await first.run('./caddy contember version')).trim()
		assert.ok(first.log().includes(`"msg":"loading caddy-contember","version":"${version}"`), version)
		await d.wantAccess(open)
		await first.run(goBack)
		assert.equal(installed(), old)
		await d.wantAccess(open)
	})

	it('is advised by disable-key of a reload that works', needsRoot, async t => {
		const d = await openDeployment(t, SystemdMachine)
		const steps = rotationSteps(d).map(([, step]) => step)
		for (const step of steps.slice(0, -2)) {
			await step()
		}
		const [, advice] = failures(await steps.at(-1)()).match(/under systemd with (.*?)\./)
		await d.edges[1].run(`mv --backup=numbered contember.key.new contember.key && ${advice}`)
		assert.equal(failures(await steps.at(-1)()), '')
		await d.wantAccess(open)
	})

	for (const [name, { dropIn, keyFile, servedAt }] of Object.entries(earlierLayouts)) {
		it(`keeps a unit with ${name} working, and moves on from it`, needsRoot, async t => {
			const d = await openDeployment(t, SystemdMachine)
			for (const edge of d.edges) {
				const oldKey = edge.path('/etc/caddy/contember.key')
				const { uid } = fs.statSync(edge.path('/etc/caddy/shared.pem'))
				fs.renameSync(edge.file('contember.key'), oldKey)
				fs.writeFileSync(edge.path('/etc/caddy/other.secret'), 'of another service')
				fs.symlinkSync(edge.path('/usr/local/bin/caddy'), edge.path('/etc/caddy/caddy'))
				Object.assign(edge, { dropIn, followsManual: false, packageUnit: packageUnits.debian, roots: 'root /docs/* /etc/caddy\n' })
				await edge.restart(readmeSite.replace('{file.contember.key}', () => keyFile))
				await edge.systemctlReload()
				await d.wantAccess(open)
				assert.equal(await edge.statusOf(servedAt), 200)
				assert.match(edge.log(), servedSecret)

				// Such a machine has no folder for secrets, and can be upgraded as it is.
				fs.rmSync(edge.dir, { recursive: true })
				fs.appendFileSync(edge.path('/root/caddy'), ' # newer')
				assert.match(await shell(edge.local(`${installNew}${validateNew}systemctl restart caddy`), edge.path('/root'), edge.programs()), /Valid configuration/)
				await d.wantAccess(open)
				await edge.install()

				// Step 1 is left out at first, and the warning stops the operator.
				fs.writeFileSync(edge.file('contember.key'), '')
				assert.match(failures(await edge.type(copySecrets)), /cmp: .*contember\.key/)
				fs.rmSync(edge.file('contember.key'))
				await edge.run(copySecrets + copySecrets)
				edge.followsManual = true
				assert.match(await edge.edit(/api_key .*/, 'api_key {file.contember.key}').run(validate), servedSecret)
				assert.doesNotMatch(await edge.edit(/file_server/, `${codeBlocks(...upgrade, 'caddyfile')[0]}$&`).run(validate), /file_server/)
				edge.setUp()
				await edge.run('systemctl restart caddy')
				const stillOwned = await edge.run(cleanUp)
				assert.equal(stillOwned.includes('shared.pem'), name === 'WorkingDirectory')
				fs.chownSync(edge.path('/etc/caddy/shared.pem'), uid, uid)
				await edge.run(`${validate.trim()} && systemctl restart caddy`)

				assert.deepEqual(fs.readdirSync(edge.path('/etc/caddy')).sort(), ['Caddyfile', 'other.secret', 'shared.pem'])
				await edge.wantNoHarm()
				await d.wantAccess(open)
			}
			for (const [, step] of rotationSteps(d)) {
				assert.equal(failures(await step()), '')
			}
			await d.wantAccess(open)
		})
	}

	it("finds the admin token in the service's history, and replaces it", needsRoot, async t => {
		const d = await openDeployment(t, SystemdMachine)
		const [first] = d.edges
		const leaked = await admin.createKey(['super_admin'], false)
		const history = first.path('/var/lib/caddy/.bash_history')
		for (const [typed, count] of [['./caddy reload --force', /^0\s*$/], [`export CONTEMBER_ADMIN_TOKEN=${leaked}`, /^1\s*$/]]) {
			fs.writeFileSync(history, `${typed}\n`)
			fs.chownSync(history, serviceUser, serviceUser)
			assert.match(await first.run(searchHistory), count)
			assert.ok(!fs.existsSync(history))
		}

		const send = async query => (await graphql(`${engine.url}/tenant`, query, { token: leaked })).data
		const [made, { me, globalApiKeys }] = await Promise.all(codeBlocks(...upgrade, 'graphql').map(send))
		d.variables.CONTEMBER_ADMIN_TOKEN = made.createGlobalApiKey.result.apiKey.token
		await first.run(`old=${globalApiKeys.find(key => key.identity.id === me.id).id}\n${disableToken}`, 'y')
		assert.deepEqual([await isEnabled(leaked), await isEnabled(d.variables.CONTEMBER_ADMIN_TOKEN)], [false, true])
	})
}
