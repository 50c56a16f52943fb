import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import yaml from 'js-yaml'
import { randomIP, signIn } from './lib/api.js'
import { codeBlocks, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy } from './lib/edge.js'
import { freePort, scratch, shell } from './lib/processes.js'

export default ({ engine, admin, needs22 }) => {
	const [writeSettings, composeCommands] = codeBlocks('docs/deployment.md', 'Docker Compose', 'sh')

	/** Copies the example, writes its settings, and returns the file as Compose reads it. */
	async function composeProject(env) {
		const dir = newFolder()
		fs.cpSync('../examples/compose/compose.yaml', path.join(dir, 'compose.yaml'))
		await shell(writeSettings, dir)
		return { dir, ...yaml.load(await shell('docker-compose --profile cli config', dir, env)) }
	}

	it('has a compose file that publishes only the edge, and gives it no admin token', async () => {
		const { services } = await composeProject()
		assert.deepEqual(Object.keys(services).filter(name => services[name].ports), ['edge'])
		assert.equal(services.cli.environment.CONTEMBER_ADMIN_TOKEN, services['contember-engine'].environment.CONTEMBER_ROOT_TOKEN)
		assert.deepEqual(Object.keys(services.edge.environment), ['API_HOST', 'CONTEMBER_LOGIN_TOKEN'])
	})

	// No container runs. Each service's command does, with its environment and its secrets.
	it("runs the compose example's commands, Caddyfile and health checks", needs22, async () => {
		const [url, healthPort] = [`http://127.0.0.1:${await freePort()}`, await freePort()]
		const loginToken = await admin.createKey(['login'], false)
		const { dir, services, secrets } = await composeProject({ API_HOST: url, CONTEMBER_ROOT_TOKEN: engine.rootToken, CONTEMBER_LOGIN_TOKEN: loginToken })
		const local = text => withAddresses(text.replace(/:8080\b/, `:${healthPort}`).replace('http://127.0.0.1:4000', engine.url), engine.url, url)
			.replace(/\/run\/secrets\/(\w+)/g, (_, name) => secrets[services.edge.secrets.find(it => it.source === name).source].file)
		const cli = command => shell(
			local(command.replace('docker compose run --rm cli', services.cli.entrypoint.join(' '))),
			dir, { PATH: `${scratch}:${process.env.PATH}`, ...services.cli.environment },
		)
		const healthCheck = ({ healthcheck }) => shell(local([healthcheck.test].flat().at(-1)), dir)

		const [createKey, , check] = composeCommands.split('\n')
		await healthCheck(services['contember-engine'])
		await cli(createKey)
		await assert.rejects(healthCheck(services.edge))
		await startCaddy(local(fs.readFileSync('../examples/compose/Caddyfile', 'utf8')), services.edge.environment, { dir })
		await healthCheck(services.edge)
		assert.doesNotMatch(await cli(check), /FAIL|SKIP/)
		assert.match((await signIn(url, await admin.createPerson(), { token: loginToken, from: randomIP() })).token, /^cseal2_/)
	})
}
