// What can go wrong under systemd, and the way from its earlier layouts. deployment.js follows the whole manual there.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { graphql } from './lib/api.js'
import { codeBlocks } from './lib/docs.js'
import { adoption, deployments, failures, open, plainSite, readmeSite, reload, rotationSteps } from './lib/manual.js'
import { SystemdMachine, serviceUser } from './lib/systemd.js'

const upgrade = ['docs/upgrading.md', 'Move the secrets out of /etc/caddy']
const [copySecrets, cleanUp, searchHistory, disableToken] = codeBlocks(...upgrade, 'sh')
const [, validate] = adoption.sh()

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
	},
	LoadCredential: {
		dropIn: `${newBinary}${reloadNewBinary}LoadCredential=contember.key:/etc/caddy/contember.key\n`,
		keyFile: '{file.{$CREDENTIALS_DIRECTORY}/contember.key}',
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

	for (const [name, { dropIn, keyFile }] of Object.entries(earlierLayouts)) {
		it(`keeps a unit with ${name} working, and moves on from it`, needsRoot, async t => {
			const d = await openDeployment(t, SystemdMachine)
			for (const edge of d.edges) {
				const oldKey = edge.path('/etc/caddy/contember.key')
				const { uid } = fs.statSync(edge.path('/etc/caddy/shared.pem'))
				fs.renameSync(edge.file('contember.key'), oldKey)
				fs.writeFileSync(edge.path('/etc/caddy/other.secret'), 'of another service')
				fs.symlinkSync(edge.path('/usr/local/bin/caddy'), edge.path('/etc/caddy/caddy'))
				Object.assign(edge, { dropIn, followsManual: false })
				await edge.restart(readmeSite.replace('{file.contember.key}', () => keyFile))
				await edge.systemctlReload()
				await d.wantAccess(open)
				assert.equal(await edge.statusOf('/contember.key'), name === 'WorkingDirectory' ? 200 : 404)

				await edge.run(copySecrets)
				edge.setUp()
				await edge.edit(/api_key .*/, 'api_key {file.contember.key}').run(`${validate.trim()} && systemctl restart caddy`)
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
