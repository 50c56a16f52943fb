import assert from 'node:assert/strict'

// The program of a sed or an awk has slashes that start no path.
const program = /\b(sed|awk)( +-\w+)* +('[^']*'|"(\\.|[^"\\])*")/g
const absolutePath = /(?<=^|[\s"'`=+(:,{<>|&;@]|\s-\w+)(?<!\w:(?=\/\/))\/[^\s"'`<>|&;)]*/g
const otherFolder = /(?<=^|[\s"'`=(:,{<>/])(\.\.(?=$|[\s"'`;)/])|~\w+)/g

/**
 * Returns a script if it names no path outside `folder`, and throws otherwise. The suite runs the manual's
 * commands, often as root, and cannot tell which of them write, so a path that is only read counts too.
 */
export function confined(script, folder = process.env.E2E_SCRATCH) {
	const text = script.replace(program, '$1')
	const isOutside = path => path !== '/dev/null' && !path.startsWith(`${folder}/`)
	const paths = [...(text.match(absolutePath) ?? []).filter(isOutside), ...text.match(otherFolder) ?? []]
	assert.ok(paths.length === 0, `Refused, since ${paths.join(' and ')} may be outside the scratch folder:\n${script}`)
	return script
}
