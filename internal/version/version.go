// Package version names this release of the plugin.
package version

// Current goes up with each release that changes behaviour. It is a constant since the module's version
// in a build is whatever was typed after the @ for xcaddy.
const Current = "0.4.0"
