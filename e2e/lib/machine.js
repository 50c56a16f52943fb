import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import path from 'node:path'
import { text } from 'node:stream/consumers'
import { confined } from './confine.js'
import { withAddresses } from './docs.js'
import { caddy, caddyIsReady, newFolder, writeCaddyfile } from './edge.js'
import { start } from './processes.js'

/** One of a deployment's machines, with a folder and a Caddy. */
export class Machine {
	constructor(deployment, url, adminPort) {
		Object.assign(this, { deployment, url, adminPort, dir: newFolder() })
	}

	file = name => path.join(this.dir, name)

	get caddyfile() {
		return this.file('Caddyfile')
	}

	/** Returns what the operator writes on this machine for a command or a config in the manual. */
	local(text) {
		return withAddresses(text, this.deployment.engine.url, this.url)
	}

	async boot() {}

	/** Takes the manual's steps for this kind of machine. */
	setUp() {}

	/** Is setUp for a machine on which a stock Caddy is running. */
	async switchBinary() {}

	/** Checks what else is on the machine. */
	async wantNoHarm() {}

	async shutDown() {
		await this.log?.stop()
	}

	/** Starts Caddy anew: with a site, or else with the Caddyfile as it is. */
	async restart(site, binary = caddy) {
		await this.log?.stop()
		if (site) {
			writeCaddyfile(path.dirname(this.caddyfile), this.local(site), `admin 127.0.0.1:${this.adminPort}`)
		}
		this.log = await this.start(binary)
	}

	start(binary) {
		return start(binary, ['run'], { cwd: this.dir, env: { HOME: this.dir } }, caddyIsReady)
	}

	/** Takes a copy of another machine's file. */
	async receive(file) {
		fs.copyFileSync(file, this.file(path.basename(file)))
	}

	/** Returns the script and the variables with which the operator's shell runs some commands. */
	inShell(script) {
		return { script, variables: this.deployment.variables }
	}

	edit(pattern, replacement) {
		const config = fs.readFileSync(this.caddyfile, 'utf8')
		assert.match(config, pattern)
		fs.writeFileSync(this.caddyfile, config.replace(pattern, this.local(replacement)))
		return this
	}

	writeSite = site => this.edit(/^\s*http:\/\/.*/ms, `\n${site}`)
	addOption = line => this.edit(/api_key.*\n/, `$&${line}`)

	/**
	 * Runs commands at a terminal, which goes on after an error as an operator's does. The
	 * variable `old` lasts from one call to the next. Returns the last status and the screen.
	 */
	async type(commands, answer = '') {
		const { script, variables } = this.inShell(`old=$(cat .old 2>/dev/null)\n${this.local(commands)}\nstatus=$?; echo "$old" > .old; exit $status`)
		const env = { PATH: process.env.PATH, HOME: this.dir, SHELL: '/bin/bash', ...variables }
		const child = spawn('script', ['-qec', confined(script), '/dev/null'], { cwd: this.dir, env, timeout: 60_000 })
		let screen = ''
		child.stdout.on('data', chunk => (screen += chunk).endsWith('[y/N] ') && child.stdin.write(`${answer}\n`))
		const [stderr, [status]] = await Promise.all([text(child.stderr), once(child, 'close')])
		this.deployment.wantNoSecretLost()
		return { status, screen: screen + stderr }
	}

	/** Is `type` for commands that must succeed. Returns the screen. */
	async run(commands, answer) {
		const { status, screen } = await this.type(commands, answer)
		assert.equal(status, 0, screen)
		return screen
	}
}
