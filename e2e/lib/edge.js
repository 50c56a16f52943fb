import fs from 'node:fs'
import path from 'node:path'
import { freePort, scratch, start } from './processes.js'

export const caddy = path.join(scratch, 'caddy')

/**
 * Runs a site's directives on loopback and returns its URL. The listener takes
 * the PROXY protocol, so that a test can be a client at any address.
 */
export async function startSite(directives, env) {
	const port = await freePort()
	const config = path.join(scratch, `Caddyfile.${port}`)
	fs.writeFileSync(config, `{
		admin off
		persist_config off
		servers {
			listener_wrappers {
				proxy_protocol {
					allow 127.0.0.1/32
				}
			}
		}
	}
	http://:${port} {
		bind 127.0.0.1
		${directives}
	}`)
	const options = { env: { HOME: scratch, ...env } }
	await start(caddy, ['run', '--adapter', 'caddyfile', '--config', config], options, 'serving initial configuration')
	return `http://127.0.0.1:${port}`
}

export const startEdge = (engine, key, options = '') =>
	startSite(`contember_proxy ${engine.url} {
		api_key {env.KEY}
		${options}
	}`, { KEY: key })
