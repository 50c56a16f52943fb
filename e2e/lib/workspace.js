import { execFile } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { codeBlocks } from './docs.js'
import { scratch } from './processes.js'

const ours = fileURLToPath(new URL('../admin/', import.meta.url))
const modules = path.join(ours, 'node_modules')

// The CLI fails on Node.js 20. Bun's install script would only copy this file.
const bun = path.join(modules, '@oven', fs.readdirSync(path.join(modules, '@oven'))[0], 'bin/bun')

function run(runtime, tool, args, cwd, env) {
	const options = { cwd, timeout: 600_000, env: { PATH: process.env.PATH, HOME: scratch, DO_NOT_TRACK: '1', ...env } }
	return promisify(execFile)(runtime, [path.join(modules, '.bin', tool), ...args], options)
}

/** A project from Contember's own template, in the scratch folder, with our entity and page. */
export class Workspace {
	static async create(slug) {
		await run(process.execPath, 'create', [slug], scratch)
		const workspace = new Workspace(path.join(scratch, slug))
		fs.symlinkSync(modules, path.join(workspace.dir, 'node_modules'))
		workspace.#write('package-lock.json', workspace.#ours('package-lock.json')) // the CLI looks for one
		workspace.#write('api/model/index.ts', workspace.#ours('model.ts'))
		workspace.#write('admin/vite.config.mjs', workspace.#ours('vite.config.mjs'))
		const [settings] = codeBlocks('docs/deployment.md', 'Serve the admin', 'sh')
		workspace.#write('admin/.env.production', settings.replace('=blog', `=${slug}`))
		return workspace
	}

	constructor(dir) {
		this.dir = dir
		this.dist = path.join(dir, 'admin/dist')
	}

	#ours = name => fs.readFileSync(path.join(ours, name), 'utf8')
	#write = (name, text) => fs.writeFileSync(path.join(this.dir, name), text)

	cli(args, env) {
		return run(bun, 'contember', args, this.dir, env)
	}

	/** Builds the admin into dist, in place of the last build. Its page shows `release`. */
	async build(release) {
		this.#write('admin/app/pages/index.tsx', this.#ours('page.tsx').replace('RELEASE', release))
		await run(process.execPath, 'vite', ['build', '--sourcemap', 'false'], path.join(this.dir, 'admin'))
	}
}
