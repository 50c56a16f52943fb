// The manual's procedures as they are printed, and the deployments on which the tests follow them.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { graphql } from './api.js'
import { Deployment } from './deployment.js'
import { codeBlocks } from './docs.js'

export const section = (page, heading) => ({ sh: () => codeBlocks(page, heading, 'sh'), caddyfile: () => codeBlocks(page, heading, 'caddyfile') })
const setUp = section('docs/deployment.md', '2. Create the key')
export const adoption = section('docs/deployment.md', 'Add the edge to an existing deployment')
export const rotation = section('docs/operations.md', 'Rotate the key')
export const missedStep = section('docs/operations.md', 'If you missed a step')
export const secretChange = section('docs/sessions.md', 'Change the session secret')
export const rollback = section('docs/operations.md', 'Roll back')
export const [readmeSite] = codeBlocks('README.md', 'Put it in front of an engine', 'caddyfile')
export const [plainSite] = rollback.caddyfile()
export const reload = adoption.sh().at(-1)

export const [signedIn, refused] = ['editor, reads shop', '401']
export const withoutEdge = {
	'no token': refused,
	'login token': 'login',
	'deploy token': 'deploys blog',
	"blog's public token": 'reads blog',
	"shop's public token": 'reads shop',
	'raw session': signedIn,
}
export const withEdge = { ...withoutEdge, 'no token': 'login' }

/** The rotation, as a list of steps. Each returns what its commands did. */
export function rotationSteps(d) {
	const [keepSecret, noteId, makeKey, switchKey, disable] = rotation.sh()
	const [first, second] = d.edges
	return [
		['1', () => Promise.all(d.edges.map(edge => edge.type(keepSecret)))],
		["1's line", async () => d.edges.forEach(edge => edge.addOption(rotation.caddyfile()[0]))],
		['2', () => first.type(noteId)],
		['3', () => first.type(makeKey)],
		["3's copy", () => d.copy('contember.key.new')],
		['4 on the first edge', () => first.type(switchKey)],
		['4 on the second edge', () => second.type(switchKey)],
		['5', () => first.type(d.forAllEdges(disable))],
	]
}

/** Returns what was on the screen for those of a step's commands that failed. */
export const failures = result => [result ?? []].flat().filter(({ status }) => status !== 0).map(({ screen }) => screen).join('')

export const keyOf = edge => fs.readFileSync(edge.file('contember.key'), 'utf8').trim()

/** Each caller's access at an openDeployment. */
export const open = { ...withEdge, 'no token': 'login, reads blog', 'sealed session': signedIn }

let population

export function deployments({ engine, admin, needs22 }) {
	const newDeployment = async (t, Kind) => Deployment.create(t, await (population ??= Deployment.populate(admin)), Kind)

	/** Starts edges as the README does, with no session_secret, and with one project open to all. */
	async function openDeployment(t, Kind) {
		const d = await newDeployment(t, Kind)
		d.edges.forEach(edge => edge.setUp())
		const screen = await d.edges[0].run(setUp.sh()[0].replace('--login', `--login --project ${d.projects.blog.slug}:visitor`))
		assert.ok(screen.includes(`its rights: login, visitor in ${d.projects.blog.slug}.`), screen)
		await d.copy('contember.key')
		await Promise.all(d.edges.map(edge => edge.restart(readmeSite)))
		d.tokens['sealed session'] = await d.signIn(d.edges[0], { token: undefined })
		return d
	}

	return {
		newDeployment,
		openDeployment,
		needsRoot: { skip: needs22.skip || process.getuid?.() !== 0 && 'only root can run Caddy as another user' },
		isEnabled: async token => (await graphql(`${engine.url}/tenant`, '{ me { id } }', { token })).status === 200,
	}
}
