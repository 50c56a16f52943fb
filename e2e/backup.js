// Loses a whole deployment, and brings it back from what the manual's backup table lists.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { Admin, graphql } from './lib/api.js'
import { Deployment } from './lib/deployment.js'
import { codeBlocks, firstColumn } from './lib/docs.js'
import { engineSettings, randomToken, startEngine, startPostgres } from './lib/engine.js'
import { adoption, signedIn, withEdge } from './lib/manual.js'
import { scratch, shell } from './lib/processes.js'

const section = ['docs/operations.md', 'Back up']
const listed = firstColumn(...section)
const [dump, load] = codeBlocks(...section, 'sh')

const emptyFolder = () => fs.mkdtempSync(path.join(scratch, 'backup'))
const connectionTo = database => ({ PGHOST: '127.0.0.1', PGPORT: database.port, PGUSER: 'contember', PGPASSWORD: database.password })

function copyListedFiles(from, to) {
	for (const name of fs.readdirSync(from).filter(name => listed.includes(name))) {
		fs.copyFileSync(path.join(from, name), path.join(to, name))
	}
	return to
}

/** Starts an engine and a database for one test. */
async function startOwnEngine(t) {
	const database = await startPostgres()
	const settings = await engineSettings(database)
	const engine = await startEngine(settings)
	t.after(() => engine.stop().then(database.stop))
	return { database, settings, engine, admin: new Admin(engine) }
}

export default ({ modern }) => {
	it('restores into an empty folder and database, with users still signed in', async t => {
		const { database, settings, engine, admin } = await startOwnEngine(t)
		const d = await Deployment.create(t, await Deployment.populate(admin))
		await admin.run(`mutation { setProjectSecret(projectSlug: "${d.projects.blog.slug}", key: "webhook", value: "secret") { ok } }`)
		const files = { 'contember.key': await admin.createKey(['login'], modern), 'session.secret': randomToken(), 'login.token': d.tokens['login token'] }
		const [site, listToken] = adoption.caddyfile()
		for (const edge of d.edges) {
			Object.entries(files).forEach(([name, text]) => fs.writeFileSync(edge.file(name), text))
			await edge.restart(site.replace('flag_sessions on', line => listToken + (modern ? line : 'forwarder off')))
		}
		d.tokens['sealed session'] = await d.signIn(d.edges[0])
		assert.match(d.tokens['sealed session'], /^cseal/)

		const backups = d.edges.map(edge => copyListedFiles(edge.dir, emptyFolder()))
		const keptSettings = Object.fromEntries(Object.entries(settings).filter(([name]) => listed.includes(name)))
		const dumps = emptyFolder()
		await shell(dump, dumps, connectionTo(database))

		for (const edge of d.edges) {
			await edge.shutDown()
			fs.rmSync(edge.dir, { recursive: true })
		}
		await engine.stop()
		await database.stop()

		const empty = await startPostgres(keptSettings.DEFAULT_DB_PASSWORD)
		const output = await shell(`exec 2>&1\n${load}`, dumps, { ...connectionTo(empty), backup: fs.readdirSync(dumps)[0] })
		assert.deepEqual(output.match(/ERROR.*/g), ['ERROR:  role "contember" already exists'])
		const otherSettings = { ...await engineSettings(empty), CONTEMBER_PORT: new URL(engine.url).port }
		await assert.rejects(startEngine(otherSettings), /did not start/, 'the engine needs its encryption key')
		const restored = await startEngine({ ...otherSettings, ...keptSettings })
		t.after(() => restored.stop().then(empty.stop))
		for (const [i, edge] of d.edges.entries()) {
			edge.dir = copyListedFiles(backups[i], emptyFolder())
			await edge.restart(undefined, edge.file('caddy'))
		}

		await d.wantAccess({ ...withEdge, 'sealed session': signedIn })
		assert.match(await d.signIn(d.edges[1]), /^cseal/)
		if (modern) {
			d.variables.CONTEMBER_ADMIN_TOKEN = keptSettings.CONTEMBER_ROOT_TOKEN
			assert.doesNotMatch(await d.edges[0].run(adoption.sh()[2]), /FAIL|SKIP/)
		}
	})

	it('finds a sealed value that an app has written back', async t => {
		const { database, engine, admin } = await startOwnEngine(t)
		await admin.createProject('blog')
		await admin.addNotes('blog')
		const write = async text => (await graphql(`${engine.url}/content/blog/live`,
			`mutation { createNote(data: {text: "${text}"}) { node { id } } }`, { token: engine.rootToken })).data.createNote.node.id
		await write(randomToken())
		const damaged = await write(`cseal1_${'a'.repeat(96)}`)
		const [search] = codeBlocks('docs/upgrading.md', 'Find sealed values in content', 'sh')
		assert.equal(await shell(search, scratch, connectionTo(database)), `stage_live.note ${damaged}\n`)
	})
}
