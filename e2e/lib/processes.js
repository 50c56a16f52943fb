import { execFile, spawn } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import net from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { confined } from './confine.js'

export const scratch = process.env.E2E_SCRATCH

const running = []
process.on('exit', () => running.forEach(child => child.kill('SIGQUIT')))
for (const signal of ['SIGINT', 'SIGTERM']) {
	process.on(signal, () => stopAll().finally(() => process.exit(1)))
}

// The kernel hands out the ports from 32768 up, to any listener or connection, so one of those may be gone before it is used.
const firstPort = 20000
const portCount = 12000
let portIndex = randomInt(portCount) // two runs at once start at different ports

/** Returns a port on which nothing listens, and another one each time. */
export async function freePort() {
	const port = firstPort + portIndex++ % portCount
	const server = net.createServer().listen(port, '127.0.0.1')
	try {
		await once(server, 'listening')
	} catch (error) {
		if (error.code === 'EADDRINUSE') {
			return freePort()
		}
		throw error
	}
	await once(server.close(), 'close')
	return port
}

/** Starts a server and waits for `ready` in its output. Returns a function that gives that output, and has its `pid` and a method `stop`. */
export async function start(command, args, options, ready) {
	const child = spawn(command, args, { cwd: scratch, stdio: ['ignore', 'pipe', 'pipe'], ...options })
	running.push(child)
	let output = ''
	child.on('error', error => output += error)
	for (const stream of [child.stdout, child.stderr]) {
		stream.on('data', chunk => output += chunk)
	}
	for (let tries = 0; !output.includes(ready); tries++) {
		if (child.exitCode !== null || tries === 1200) {
			throw new Error(`${command} did not start:\n${output}`)
		}
		await sleep(50)
	}
	return Object.assign(() => output, { pid: child.pid, stop: () => stop(child) })
}

/** Runs shell commands until one fails, and returns what they printed. */
export async function shell(commands, cwd, env) {
	const options = { cwd, timeout: 60_000, env: { PATH: process.env.PATH, HOME: cwd, ...env } }
	const result = promisify(execFile)('bash', ['-euo', 'pipefail', '-c', confined(commands)], options)
	result.child.stdin.end()
	return (await result).stdout
}

/** Runs commands as an operator's shell does, which goes on after an error. Returns the last status and all output. */
export async function typed(commands, cwd, env) {
	const script = confined(`set +euo pipefail; exec 2>&1\n${commands}`) // a refusal is no result
	return shell(script, cwd, env).then(output => ({ status: 0, output }), error => ({ status: error.code, output: error.stdout }))
}

async function stop(child) {
	if (child.exitCode === null && child.signalCode === null) {
		const timer = setTimeout(() => child.kill('SIGKILL'), 5000)
		child.kill('SIGINT')
		await once(child, 'exit')
		clearTimeout(timer)
	}
}

/** Stops the servers, the last first. */
export async function stopAll() {
	while (running.length) {
		await stop(running.pop())
	}
}
