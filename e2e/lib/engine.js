import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { fileURLToPath } from 'node:url'
import { freePort, scratch, start } from './processes.js'

const local = relative => fileURLToPath(new URL(relative, import.meta.url))

export const randomToken = () => randomBytes(20).toString('hex')

/** Starts an empty PostgreSQL, whose user is `contember`. */
export async function startPostgres(password = randomToken()) {
	const home = fs.mkdtempSync(path.join(scratch, 'postgres'))
	fs.writeFileSync(path.join(home, 'password'), password)
	const options = { cwd: home, env: { LC_ALL: 'C', PATH: process.env.PATH } }
	if (process.getuid?.() === 0) { // PostgreSQL refuses to run as root
		Object.assign(options, { uid: 65534, gid: 65534 })
		fs.chmodSync(scratch, 0o711)
		execFileSync('chown', ['-R', '65534:65534', home])
	}

	const port = await freePort()
	execFileSync('initdb', ['-D', 'data', '-U', 'contember', '-A', 'scram-sha-256', '--pwfile=password', '-E', 'UTF8', '--no-sync'], options)
	const { stop } = await start('postgres', ['-D', 'data', '-h', '127.0.0.1', '-p', String(port), '-k', '', '-F'], options, 'ready to accept connections')
	return { port, password, stop }
}

/**
 * Starts an engine with `settings` as its environment, on ports of its own. It is the one from
 * npm, unless E2E_ENGINE_PROGRAM names another. It starts behind a shell, as it may in an image.
 */
export async function startEngine(settings) {
	const server = local('../node_modules/@contember/engine-server/')
	const env = {
		NODE_ENV: 'production',
		CONTEMBER_PACKAGE_JSON: path.join(server, 'package.json'),
		CONTEMBER_PORT: await freePort(),
		CONTEMBER_MONITORING_PORT: await freePort(),
		...settings,
	}
	const [program, ...args] = process.env.E2E_ENGINE_PROGRAM
		? [process.env.E2E_ENGINE_PROGRAM]
		: [process.execPath, '--require', local('loopback.cjs'), path.join(server, 'dist/production/start.js')]
	const { stop, pid } = await start('/bin/sh', ['-c', 'exec "$@"', 'sh', program, ...args], { env }, 'Contember API running')
	return { url: `http://127.0.0.1:${env.CONTEMBER_PORT}`, rootToken: env.CONTEMBER_ROOT_TOKEN, smtpPort: env.TENANT_MAILER_PORT, stop, pid }
}

/** Returns the engine that the environment names, or else starts one. */
export async function findEngine() {
	const { E2E_ENGINE_URL: url, E2E_ROOT_TOKEN: rootToken, E2E_SMTP_PORT: smtpPort } = process.env
	if (url && rootToken) {
		return { url: url.replace(/\/$/, ''), rootToken, smtpPort: Number(smtpPort) }
	}
	if (url || rootToken) {
		throw new Error('Set both E2E_ENGINE_URL and E2E_ROOT_TOKEN, or neither.')
	}

	return startEngine(await engineSettings(await startPostgres()))
}

/** Returns the environment for the engines of a new deployment. */
export async function engineSettings(database) {
	return {
		CONTEMBER_ROOT_EMAIL: 'root@example.com',
		CONTEMBER_ROOT_PASSWORD: randomToken(),
		CONTEMBER_ROOT_TOKEN: randomToken(),
		CONTEMBER_LOGIN_TOKEN: randomToken(),
		CONTEMBER_ENCRYPTION_KEY: randomBytes(32).toString('hex'),
		CONTEMBER_HTTP_GEO_COUNTRY_HEADER: 'X-Contember-Client-Geo-Country',
		DEFAULT_DB_HOST: '127.0.0.1',
		DEFAULT_DB_PORT: database.port,
		DEFAULT_DB_USER: 'contember',
		DEFAULT_DB_PASSWORD: database.password,
		TENANT_DB_NAME: 'tenant',
		TENANT_MAILER_HOST: '127.0.0.1',
		TENANT_MAILER_PORT: await freePort(),
		TENANT_MAILER_FROM: 'engine@example.com',
	}
}
