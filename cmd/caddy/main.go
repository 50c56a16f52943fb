// Command caddy is standard Caddy with the contember handler built in.
package main

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddy-contember/caddy-contember"
)

func main() {
	caddycmd.Main()
}
