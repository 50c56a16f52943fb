// What holds for all of the manual's sh blocks, whichever test runs them for real.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { dirname } from 'node:path'
import { it } from 'node:test'
import { blocksIn, pages } from './lib/docs.js'
import { Machine } from './lib/machine.js'
import { scratch, shell, typed } from './lib/processes.js'

// These list settings, or commands that the reader runs one at a time, each for its own sake.
const lists = /^(VITE_|go run \.\/cmd\/caddy|\.\/caddy run|go test -race)/

// The failure of these is no failure of their block.
const mayFail = [
	/^cmp -s /, // it is a condition
	/^caddy contember check .*--json/, // it also fails for a key that is to be replaced; a test in deployment.js has it name no key
	/^openssl rand -hex (4|16|20)$/, // the line before has run the same program, and Compose refuses an empty secret
	/^docker .* curl /, // the real grep after it then fails
	/^rm -r /, // it removes a temporary folder
]

/**
 * Runs a block in a new folder, with no program but stand-ins. Each of those prints `shop`, except that one command line fails.
 * Returns the status, and the command lines that have run.
 */
async function runWithStandIns(block, failing = '') {
	const dir = fs.mkdtempSync(`${scratch}/block`)
	for (const name of ['file', 'etc/caddy/contember.key', 'etc/caddy/session.secret', 'etc/caddy-contember/session.secret']) {
		fs.mkdirSync(dirname(`${dir}/${name}`), { recursive: true })
		fs.writeFileSync(`${dir}/${name}`, '')
	}
	const commands = block.replace(/^grep -q '\^TENANT.*?\|\|/, 'false ||') // so that the upgrade has something to do
		.replace(/(\.|\/usr\/local\/bin)\/caddy /g, 'caddy ').replace(/\/(etc|usr|var)\//g, '$1/').replace('read -rsp', 'ask').replace('test "$folder"', 'is "$folder"').replace(/\.\/(backup|restore)\b/g, '$1')
	const { status } = await typed(`exec 3>ran; PATH=none; old=id ip=ip session=id backup=file slug=shop CONTEMBER_LOGIN_TOKEN=token RANDOM=1
		command_not_found_handle() {
			local line="$*"
			printf '%s\\0' "$line" >&3
			if [ -p "$STDIN" ]; then while read -r; do :; done; fi
			[ "$line" != "$FAILING" ] && echo shop || return 2
		}
		${commands}`, dir, { FAILING: failing, STDIN: '/dev/stdin' })
	return { status, ran: new Set(fs.readFileSync(`${dir}/ran`, 'utf8').split('\0').filter(Boolean)) }
}

export default () => {
	it('ends with an error if any one of its commands fails', async () => {
		const blocks = pages.flatMap(page => blocksIn(fs.readFileSync(`../${page}`, 'utf8'), 'sh')).filter(block => !lists.test(block))
		const unnoticed = []
		let tried = 0
		for (const block of blocks) {
			const { status, ran } = await runWithStandIns(block)
			assert.equal(status, 0, block)
			for (const line of ran) {
				const result = await runWithStandIns(block, line)
				assert.ok(result.ran.has(line), line)
				if (result.status === 0 && !mayFail.some(pattern => pattern.test(line))) {
					unnoticed.push(line)
				}
				tried++
			}
		}
		assert.deepEqual(unnoticed, [])
		assert.ok(blocks.length > 35 && tried > 80, `${tried} commands in ${blocks.length} blocks`)
	})

	it('refuses a command that names a path outside the scratch folder', async () => {
		const machine = new Machine({ engine: { url: '' }, variables: {}, wantNoSecretLost() {} }, '')
		for (const path of ['/etc/ssl', '"/opt"', '/', '/{etc,opt}/x', 'of=/dev/sda', '-o/etc/x', `${scratch}/../x`, `${scratch}x`, '../..', '~root/x', "'a /etc/x'"]) {
			for (const run of [commands => shell(commands, machine.dir), commands => typed(commands, machine.dir), commands => machine.type(commands)]) {
				await assert.rejects(run(`touch ran; sed -n 's/a/b/p' ran; echo ${path}`), /Refused/, path)
			}
		}
		assert.ok(!fs.existsSync(machine.file('ran')))
		await machine.run(`echo http://127.0.0.1:1/tenant | sed '/^a/d' > ${machine.file('ran')} 2>/dev/null`)
	})
}
