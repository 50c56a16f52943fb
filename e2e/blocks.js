// What holds for all of the manual's sh blocks, whichever test runs them for real.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { Machine } from './lib/machine.js'
import { scratch, shell, typed } from './lib/processes.js'

export default () => {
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
