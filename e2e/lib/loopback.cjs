// The engine has no setting for its address. Preloaded, this keeps it on loopback.
const { Server } = require('node:net')

const listen = Server.prototype.listen
Server.prototype.listen = function (port, callback) {
	return listen.call(this, port, '127.0.0.1', callback)
}
