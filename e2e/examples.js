import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import yaml from 'js-yaml'
import { callForUser } from '../examples/backend/backend.mjs'
import { changePasswordMutation, randomIP, randomPrivateIP, signIn, signInMutation } from './lib/api.js'
import { codeBlocks, withAddresses } from './lib/docs.js'
import { newFolder, startCaddy } from './lib/edge.js'
import { freePort, scratch, shell } from './lib/processes.js'

export default ({ engine, admin, key, needs22 }) => {
	it("records a backend's signed-in user on a private network", needs22, async () => {
		const url = `http://127.0.0.1:${await freePort()}`
		const site = fs.readFileSync('../examples/backend/Caddyfile', 'utf8').replace('10.0.2.7', '127.0.0.1')
		await startCaddy(withAddresses(site, engine.url, url), { CONTEMBER_API_KEY: key })

		const [person, user] = [await admin.createPerson(), { ip: randomPrivateIP(), userAgent: 'a browser' }]
		user.token = (await callForUser(url, user, signInMutation(person))).data.signIn.result.token
		await callForUser(url, user, changePasswordMutation(person))
		for (const type of ['login', 'password_change']) {
			assert.deepEqual(await admin.actors(person, type), [[user.ip, 'a browser', await admin.ownAddress(key), 'caddy-contember']])
		}

		const { errors } = await callForUser(url, { ip: user.ip }, 'mutation { signUp(email: "new@example.com", password: "Aa1!long-enough") { ok } }')
		assert.match(errors[0].message, /not allowed/)
	})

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
