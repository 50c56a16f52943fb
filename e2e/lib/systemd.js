import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { confined } from './confine.js'
import { codeBlocks, tableRows } from './docs.js'
import { caddy, caddyIsReady, stockCaddy } from './edge.js'
import { Machine } from './machine.js'
import { freePort, scratch, shell, start } from './processes.js'

const section = ['docs/deployment.md', 'Under systemd']
const [install, openShell, validate] = codeBlocks(...section, 'sh')
const [dropIn] = codeBlocks(...section, 'ini')

const [publicRoot] = codeBlocks('docs/upgrading.md', 'Move the secrets out of /etc/caddy', 'caddyfile')

/** The commands in the units of Caddy's packages. They run as the user caddy, and name no working folder. */
const debian = `ExecStart=/usr/bin/caddy run --environ --config /etc/caddy/Caddyfile
ExecReload=/usr/bin/caddy reload --config /etc/caddy/Caddyfile --force
`
export const packageUnits = { debian, fedora: `ExecStartPre=/usr/bin/caddy validate --config /etc/caddy/Caddyfile\n${debian}` }

export const serviceUser = 65534
const otherUser = 65533
const sharedKey = '/etc/caddy/shared.pem'
const asService = `setpriv --reuid=${serviceUser} --regid=${serviceUser} --clear-groups`

/** A machine with Caddy's package. A folder stands for its root, and the scripts in bin for systemd's programs and sudo. Needs root. */
export class SystemdMachine extends Machine {
	packageUnit = packageUnits.fedora

	/** What the operator has added to the package's unit. */
	dropIn = ''

	/** The roots of a file_server that each Caddyfile also has. */
	roots = `root /docs/* /etc/caddy\n${publicRoot}`

	constructor(...args) {
		super(...args)
		fs.chmodSync(scratch, 0o711)
		this.root = fs.mkdtempSync(path.join(scratch, 'machine'))
		this.dir = this.path('/etc/caddy-contember')
		fs.chmodSync(this.root, 0o755)
		for (const folder of ['/etc/caddy', '/usr/bin', '/usr/local/bin', '/var/lib/caddy', '/var/log', '/root', '/srv/www']) {
			fs.mkdirSync(this.path(folder), { recursive: true })
		}
		fs.chownSync(this.path('/var/lib/caddy'), serviceUser, serviceUser)
		fs.writeFileSync(this.path('/srv/www/public.txt'), 'public')
		fs.writeFileSync(this.path(sharedKey), 'of another service', { mode: 0o640 })
		fs.chownSync(this.path(sharedKey), otherUser, otherUser)
		fs.symlinkSync(stockCaddy, this.path('/usr/bin/caddy'))

		// The new binary notes the environment of each run as the service's user.
		fs.writeFileSync(this.path('/root/caddy'), `#!/bin/sh
			if [ "$(id -u)" = ${serviceUser} ]; then env >> ${this.path('/var/lib/caddy/environments')}; fi
			exec ${caddy} "$@"`, { mode: 0o755 })
	}

	path = absolute => path.join(this.root, absolute)

	get caddyfile() {
		return this.path('/etc/caddy/Caddyfile')
	}

	/** Moves the paths in a text under the root, and gives the user caddy its number. */
	#underRoot = text => text
		.replace(/(?<=^|[\s"=+(:]|\{file\.)\/(etc\/caddy|usr\/(local\/)?bin|var\/l(ib|og)|srv\/www)/gm, match => this.path(match))
		.replace(/(?<=root:|-[goR] |-user )caddy\b/g, serviceUser)

	/** Follows the manual's table, for an operator who has set up its layout. */
	local(text) {
		text = super.local(text)
		if (this.followsManual) {
			const [[, keyFile], ...others] = tableRows(...section)
			text = text.replace(/\{file\.(\w.*?)\}/g, (_, name) => keyFile.replace('contember.key', name))
			for (const [printed, written] of [...others, ['./caddy validate', validate.trim()]]) {
				text = text.replaceAll(printed, () => written)
			}
		}
		return this.#underRoot(text)
	}

	async boot() {
		this.systemd = http.createServer((request, response) => this.#obey(request.url.slice(1)).then(
			output => response.end(output), error => response.writeHead(500).end(error.stderr ?? String(error))))
		await once(this.systemd.listen(0, '127.0.0.1'), 'listening')
		await this.install()
		this.filesPort = await freePort()
	}

	/** Takes the manual's first step. */
	install() {
		return shell(this.#underRoot(install), this.path('/root'), this.programs())
	}

	restart(site) {
		return super.restart(site && `:${this.filesPort} {\n${this.roots}file_server\n}\n${site}`)
	}

	/** Returns the status with which the file_server answers. */
	async statusOf(file) {
		return (await fetch(`http://127.0.0.1:${this.filesPort}${file}`, { method: 'HEAD' })).status
	}

	async wantNoHarm() {
		const ownerOf = file => fs.statSync(this.path(file)).uid
		assert.deepEqual([sharedKey, '/etc/caddy', '/etc/caddy/Caddyfile'].map(ownerOf), [otherUser, 0, 0])
		assert.equal(fs.statSync(this.path(sharedKey)).gid, otherUser)
		assert.equal(fs.statSync(this.dir).mode & 0o027, 0)

		assert.equal(await this.statusOf('/public.txt'), 200)
		for (const name of fs.readdirSync(this.dir)) {
			for (const folder of ['', '/docs', '/etc/caddy', '/caddy-contember', '/etc/caddy-contember', this.dir]) {
				assert.equal(await this.statusOf(`${folder}/${name}`), 404, `${folder}/${name}`)
			}
		}

		const ofService = await shell(`find . -type f -user ${serviceUser} -exec cat {} +`, this.root)
		const running = fs.readFileSync(`/proc/${this.log.pid}/environ`, 'utf8')
		assert.ok(!(ofService + running).includes(this.deployment.variables.CONTEMBER_ADMIN_TOKEN), "the service's user has the admin token")
	}

	async shutDown() {
		this.systemd.close()
		await super.shutDown()
	}

	setUp() {
		this.dropIn = dropIn
		this.followsManual = true
	}

	/** A machine that has a Caddy running takes the last two steps as well. */
	async switchBinary() {
		await this.run(validate)
		this.setUp()
		await this.run('systemctl restart caddy')
	}

	#obey = command => ({ reload: this.systemctlReload, restart: () => this.restart(), cat: async () => this.#unit() })[command]()

	programs = () => ({
		PATH: `${path.resolve('bin')}:${process.env.PATH}`,
		SYSTEMD_URL: `http://127.0.0.1:${this.systemd.address().port}`,
		SERVICE_USER: serviceUser,
		SERVICE_HOME: this.path('/var/lib/caddy'),
		MACHINE_ROOT: this.root,
	})

	#unit = () => this.#underRoot(this.packageUnit + this.dropIn).replaceAll(`${serviceUser}: `, `${serviceUser}:${serviceUser} `)

	/** Returns a setting's values. An empty one drops those before it. */
	#setting(name) {
		const values = [...this.#unit().matchAll(new RegExp(`^${name}=(.*)`, 'gm'))].map(match => match[1])
		return values.slice(values.lastIndexOf('') + 1)
	}

	/** Returns a setting's commands as a script. One with a plus runs as root, and one with a minus may fail. */
	#script = name => this.#setting(name).map(line => {
		const [, prefixes, command] = line.match(/^([-+]*)(?:\/bin\/)?(.*)/)
		return `${prefixes.includes('+') ? '' : asService} ${command} ${prefixes.includes('-') ? '|| true' : ''}`
	}).join('\n')

	#variables = () => Object.fromEntries([
		...this.#setting('Environment').map(value => value.replaceAll('"', '')),
		...this.#setting('EnvironmentFile').flatMap(file => fs.readFileSync(file, 'utf8').trim().split('\n')),
	].map(line => line.split('=')))

	#options = () => ({
		cwd: this.#setting('WorkingDirectory')[0] ?? this.root,
		env: { PATH: process.env.PATH, HOME: this.path('/var/lib/caddy'), ...this.credentials, ...this.#variables() },
	})

	async #run(setting) {
		const { cwd, env } = this.#options()
		await shell(this.#script(setting) || 'true', cwd, env)
	}

	/** Starts the binary that the unit names. */
	async start() {
		this.credentials = undefined
		for (const [name, source] of this.#setting('LoadCredential').map(value => value.split(':'))) {
			const folder = this.path('/run/credentials')
			this.credentials = { CREDENTIALS_DIRECTORY: folder }
			fs.cpSync(source, path.join(folder, name))
			fs.chownSync(path.join(folder, name), serviceUser, serviceUser)
		}
		await this.#run('ExecStartPre')
		const log = await start('sh', ['-c', confined(`exec ${this.#script('ExecStart')}`)], this.#options(), caddyIsReady)
		assert.equal(fs.statSync(`/proc/${log.pid}`).uid, serviceUser)
		return log
	}

	systemctlReload = () => this.#run('ExecReload')

	/** Is root's shell, in which the operator has entered the admin token. */
	inShell(script) {
		const { CONTEMBER_ADMIN_TOKEN, ...others } = this.deployment.variables
		return {
			script: `{ ${this.#underRoot(openShell)} } <<<${CONTEMBER_ADMIN_TOKEN}\n${script}`,
			variables: { ...others, ...this.programs(), HOME: this.path('/root') },
		}
	}
}
