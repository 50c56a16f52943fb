import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import path from 'node:path'
import { pipeline } from 'node:stream'
import { connectAs } from './api.js'
import { freePort, scratch, start } from './processes.js'

export const caddy = path.join(scratch, 'caddy')
export const stockCaddy = path.join(scratch, 'stock-caddy') // without the plugin

/** Makes a folder like an operator's, with ./caddy in it, and any files that are given by name. */
export function newFolder(files = {}) {
	const dir = fs.mkdtempSync(path.join(scratch, 'edge'))
	fs.symlinkSync(caddy, path.join(dir, 'caddy'))
	Object.entries(files).forEach(([name, text]) => fs.writeFileSync(path.join(dir, name), text))
	return dir
}

/**
 * Writes `sites` to a Caddyfile in `dir` and runs it on loopback. The listeners take the
 * PROXY protocol, so that a test can be a client at any address. Returns a function that
 * gives Caddy's log so far.
 */
export function startCaddy(sites, env, { dir = newFolder(), globals, binary = caddy } = {}) {
	writeCaddyfile(dir, sites, globals)
	return start(binary, ['run'], { cwd: dir, env: { HOME: dir, ...env } }, caddyIsReady)
}

export const caddyIsReady = 'serving initial configuration'

export function writeCaddyfile(dir, sites, globals = 'admin off') {
	fs.writeFileSync(path.join(dir, 'Caddyfile'), `{
		${globals}
		persist_config off
		default_bind 127.0.0.1
		servers {
			listener_wrappers {
				proxy_protocol {
					allow 127.0.0.1/32
				}
			}
		}
	}
	${sites}`)
}

/** Runs one site's directives, and returns its URL. */
export async function startSite(directives, env, options) {
	const port = await freePort()
	await startCaddy(`http://:${port} {\n${directives}\n}`, env, options)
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
