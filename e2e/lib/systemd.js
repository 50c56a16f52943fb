import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { codeBlocks } from './docs.js'
import { caddyIsReady } from './edge.js'
import { Machine } from './machine.js'
import { scratch, shell, start } from './processes.js'

const section = ['docs/deployment.md', 'Under systemd']
const nobody = 65534 // stands for the user caddy
const asNobody = `setpriv --reuid=${nobody} --regid=${nobody} --clear-groups`

/** A machine on which Caddy is a service with the manual's unit. Its folder stands for /etc/caddy. Needs root. */
export class SystemdMachine extends Machine {
	unit = codeBlocks(...section, 'ini')[0]

	constructor(...args) {
		super(...args)
		fs.rmSync(this.file('caddy'))
		fs.chmodSync(scratch, 0o711)
		fs.chmodSync(this.dir, 0o755)
		this.home = fs.mkdtempSync(path.join(scratch, 'home'))
		fs.chownSync(this.home, nobody, nobody)
	}

	#paths = text => text.replaceAll('/etc/caddy', this.dir).replaceAll('/usr/local/bin', scratch).replaceAll(' caddy: ', ` ${nobody}:${nobody} `)

	/** Returns a setting's values. An empty one drops those before it. */
	#setting(name) {
		const values = [...this.#paths(this.unit).matchAll(new RegExp(`^${name}=(.*)`, 'gm'))].map(match => match[1])
		return values.slice(values.lastIndexOf('') + 1)
	}

	/** Returns a setting's commands as a script. Only those with a plus run as root. */
	#script = name => this.#setting(name).map(line => line.startsWith('+') ? line.slice(1) : `${asNobody} ${line}`).join('\n')

	#options = () => ({ cwd: this.#setting('WorkingDirectory')[0] ?? '/', env: { PATH: process.env.PATH, HOME: this.home, ...this.credentials } })

	async #run(setting) {
		const { cwd, env } = this.#options()
		await shell(this.#script(setting) || 'true', cwd, env)
	}

	async start(binary) {
		this.credentials = undefined
		for (const [name, source] of this.#setting('LoadCredential').map(value => value.split(':'))) {
			this.credentials = { CREDENTIALS_DIRECTORY: this.home }
			fs.copyFileSync(source, path.join(this.home, name))
			fs.chownSync(path.join(this.home, name), nobody, nobody)
		}
		await this.#run('ExecStartPre')
		const log = await start('sh', ['-c', `exec ${this.#script('ExecStart').replace(`${scratch}/caddy`, binary)}`], this.#options(), caddyIsReady)
		assert.equal(fs.statSync(`/proc/${log.pid}`).uid, nobody)
		return log
	}

	systemctlReload = () => this.#run('ExecReload')

	async receive(file) {
		await super.receive(file)
		fs.chownSync(this.file(path.basename(file)), 0, 0)
		await this.systemctlReload()
	}

	/** With `asRoot` set, the operator has forgotten the manual's shell. */
	inShell(script) {
		const quoted = `'${script.replaceAll("'", `'\\''`)}'`
		const sudo = `sudo() { if [ "$1 $2" = '-u caddy' ]; then HOME=${this.home} ${asNobody} "$3" -c ${quoted}; else "$@"; fi; }`
		return this.asRoot ? script : `${sudo}\n${this.#paths(codeBlocks(...section, 'sh')[0])}`
	}
}
