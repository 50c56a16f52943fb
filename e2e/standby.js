// Runs the manual's standby recipe before two engines that share a database.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { Admin, connectAs, graphql, randomIP } from './lib/api.js'
import { codeBlocks } from './lib/docs.js'
import { newFolder, startSite } from './lib/edge.js'
import { engineSettings, startEngine, startPostgres } from './lib/engine.js'
import { freePort } from './lib/processes.js'

/** Two engines behind the recipe, and a project in which a visitor can write notes. */
class Pair {
	static async start(t) {
		const self = new Pair()
		self.settings = await engineSettings(await startPostgres())
		self.ports = [await freePort(), await freePort()]
		self.engines = []
		await self.startEngine(0)
		await self.startEngine(1)
		t.after(() => Promise.all(self.engines.map(engine => engine.stop())))

		const admin = new Admin(self.engines[0])
		self.slug = await admin.createNoteProject()
		self.token = (await admin.createVisitorKey(self.slug)).token
		const dir = newFolder({ 'contember.key': await admin.createKey(['login'], await admin.hasAuditLog()) })
		const [recipe] = codeBlocks('docs/configuration.md', 'A standby engine', 'caddyfile')
		self.url = await startSite(recipe.replace('engine:4000', self.engines[0].url).replace('standby:4000', self.engines[1].url), {}, { dir })
		return self
	}

	async startEngine(index) {
		this.engines[index] = await startEngine({ ...this.settings, CONTEMBER_PORT: this.ports[index] })
	}

	#content = query => graphql(`${this.url}/content/${this.slug}/live`, query, { token: this.token, from: randomIP() })

	/** The status of each write, by its note's text. */
	statuses = new Map()

	async write() {
		const text = `note ${this.statuses.size}`
		this.statuses.set(text, 'pending')
		const { status } = await this.#content(`mutation { createNote(data: {text: "${text}"}) { ok } }`)
		this.statuses.set(text, status)
		return status
	}

	/** Keeps writing, several at a time, while `action` runs. Returns the statuses. */
	async writeDuring(action) {
		const writes = []
		let running = true
		const writer = async () => {
			while (running && writes.length < 1000) {
				writes.push(this.write())
				await sleep(100)
			}
		}
		await Promise.all([writer(), action().finally(() => running = false)])
		return Promise.all(writes)
	}

	/** No write may have run twice, and each that the client saw succeed must be there. */
	async wantEachWriteOnce() {
		const texts = (await this.#content('{ listNote { text } }')).data.listNote.map(note => note.text)
		assert.equal(new Set(texts).size, texts.length)
		assert.deepEqual([...this.statuses].filter(([text, status]) => status === 200 && !texts.includes(text)), [])
	}

	/** Sends the start of an upload with no token, and then breaks it off in one of several ways. */
	async breakUpload(path, [framing, end]) {
		const socket = connectAs(randomIP(), new URL(this.url)).on('error', () => {}).resume()
		socket.write(`POST ${path} HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\n${framing}`)
		await sleep(50)
		end(socket)
		await Promise.race([once(socket, 'close').catch(() => {}), sleep(1000)])
		socket.destroy()
	}
}

const partial = 'Content-Length: 100000\r\n\r\n{"query":'
const brokenUploads = [
	[partial, socket => socket.end()],
	[partial, socket => socket.resetAndDestroy()],
	['Transfer-Encoding: chunked\r\n\r\n1\r\n{\r\n', socket => socket.end('no length\r\n')],
]

export default () => it('keeps serving, and sends no mutation twice', async t => {
	const pair = await Pair.start(t)

	await t.test('after broken uploads', async () => {
		for (const path of ['/tenant', `/content/${pair.slug}/live`]) {
			for (const upload of brokenUploads) {
				await Promise.all([1, 2, 3, 4].map(() => pair.breakUpload(path, upload)))
				assert.equal(await pair.write(), 200)
			}
		}
		await pair.wantEachWriteOnce()
	})

	await t.test('while the engines restart in turn', async () => {
		const statuses = await pair.writeDuring(async () => {
			for (const index of [0, 1]) {
				await pair.engines[index].stop()
				assert.equal(await pair.write(), 200)
				await pair.startEngine(index)
			}
		})
		// A request that an engine has when it stops is lost, since it must not be repeated.
		const lost = statuses.filter(status => status !== 200)
		t.diagnostic(`${statuses.length} writes, of which ${lost.length} were at an engine as it stopped`)
		assert.ok(lost.length <= 4 && lost.every(status => status === 502), String(lost))
		await pair.wantEachWriteOnce()
	})

	await t.test('while the primary is paused', async () => {
		const { pid } = pair.engines[0]
		await pair.writeDuring(async () => {
			process.kill(pid, 'SIGSTOP')
			try {
				await sleep(4000) // an interval and a time-out of the health check, and a second to spare
				assert.equal(await pair.write(), 200)
			} finally {
				process.kill(pid, 'SIGCONT')
			}
		})
		await pair.wantEachWriteOnce()
	})
})
