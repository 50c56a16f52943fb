import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import path from 'node:path'
import { pipeline } from 'node:stream'
import { connectAs } from './api.js'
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

/** Returns a URL through which a browser reaches a site as a client at an address. */
export async function seenFrom(from, site, t) {
	const server = net.createServer(client => pipeline(client, connectAs(from, new URL(site)), client, () => {}))
	await once(server.listen(0, '127.0.0.1').unref(), 'listening')
	t.after(() => void server.close())
	return `http://127.0.0.1:${server.address().port}`
}

export const startEdge = (engine, key, options = '') =>
	startSite(`contember_proxy ${engine.url} {
		api_key {env.KEY}
		${options}
	}`, { KEY: key })
