import fs from 'node:fs'
import path from 'node:path'
import { freePort, scratch, start } from './processes.js'

/** Starts an nginx with the lines of its one location, any for its http block, and any parameters of `listen`. Returns its URL. */
export async function startNginx(location, http = '', listen = '') {
	const [port, dir] = [await freePort(), fs.mkdtempSync(path.join(scratch, 'nginx'))]
	fs.writeFileSync(path.join(dir, 'nginx.conf'), `
		daemon off;
		master_process off;
		pid nginx.pid;
		error_log stderr info;
		events {}
		http {
			access_log off;
			${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(name => `${name}_temp_path ${name};`).join(' ')}
			${http}
			server {
				listen 127.0.0.1:${port} ${listen};
				location / {
					${location}
				}
			}
		}`)
	await start('nginx', ['-p', dir, '-e', 'stderr', '-c', 'nginx.conf'], {}, 'getrlimit')
	return `http://127.0.0.1:${port}`
}
