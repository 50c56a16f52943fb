import assert from 'node:assert/strict'
import fs from 'node:fs'

/** Returns the code blocks of one language in a section of a page, such as README.md. */
export function codeBlocks(page, heading, language) {
	const text = fs.readFileSync(`../${page}`, 'utf8')
	const section = text.split(/^##+ /m).find(part => part.startsWith(`${heading}\n`))
	assert.ok(section, `${page} has no section "${heading}"`)
	const blocks = [...section.matchAll(/^ *```(\w+)\n(.*?)^ *```/gms)].filter(match => match[1] === language)
	assert.ok(blocks.length, `"${heading}" has no ${language} block`)
	return blocks.map(match => match[2])
}

/** Replaces the manual's made-up addresses with real ones. */
export const withAddresses = (text, engine, edge) => text
	.replace(/(http:\/\/)?(contember-)?engine:4000/g, engine)
	.replace(/(https:\/\/)?api\.example\.com/g, edge)
