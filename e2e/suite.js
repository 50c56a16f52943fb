import { after, describe } from 'node:test'
import alertTests from './alerts.js'
import auditTests from './audit.js'
import backupTests from './backup.js'
import blockTests from './blocks.js'
import browserTests from './browser.js'
import cacheTests from './cache.js'
import commandTests from './commands.js'
import composeTests from './compose.js'
import deploymentTests from './deployment.js'
import exampleTests from './examples.js'
import journeyTests from './journeys.js'
import { Admin } from './lib/api.js'
import { startEdge } from './lib/edge.js'
import { findEngine } from './lib/engine.js'
import { stopAll } from './lib/processes.js'
import operationTests from './operations.js'
import portTests from './ports.js'
import proxyTests from './proxies.js'
import sessionTests from './sessions.js'
import standbyTests from './standby.js'
import systemdTests from './systemd.js'

const engine = await findEngine()
const admin = new Admin(engine)
const modern = await admin.hasAuditLog()
const key = await admin.createKey(['login'], modern)
const edge = await startEdge(engine, key, modern ? '' : 'forwarder off')

const needs22 = { skip: !modern && 'the engine is older than 2.2: it has no trustForwardedClientInfo and no authLog' }
const context = { engine, admin, modern, key, edge, needs22 }

after(stopAll)
describe("the suite's ports", portTests)
describe('sessions', () => sessionTests(context))
describe('other ways to sign in', () => journeyTests(context))
describe('a cache in front', () => cacheTests(context))
describe('the stock admin', () => browserTests(context))
describe('what the engine records', () => auditTests(context))
describe('caddy contember', () => commandTests(context))
describe('a proxy in front', () => proxyTests(context))
describe('the manual', () => operationTests(context))
describe("the manual's alerts", () => alertTests(context))
describe("the manual's commands", blockTests)
describe('the manual, on a deployment with users', () => deploymentTests(context))
describe("the manual's backup", () => backupTests(context))
describe('the manual, under systemd', () => systemdTests(context))
describe("the manual's standby engine", standbyTests)
describe('the examples', () => exampleTests(context))
describe('the Compose example', () => composeTests(context))
