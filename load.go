package contember

import (
	"sync/atomic"
	"weak"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-contember/caddy-contember/internal/lint"
	"github.com/caddy-contember/caddy-contember/internal/observe"
	"github.com/caddy-contember/caddy-contember/internal/version"
)

// lastLoaded is the config that reportLoad saw last.
var lastLoaded atomic.Value

// reportLoad is for each handler's Provision. The first call of a load logs the version and
// checks the layout of the whole config. The others do nothing.
func reportLoad(ctx caddy.Context, observer *observe.Observer) {
	for _, module := range ctx.Modules() {
		app, ok := module.(*caddyhttp.App)
		if ok && lastLoaded.Swap(weak.Make(app)) != weak.Make(app) {
			observer.Version(version.Current)
			observer.Layout(lint.Check(app, lintSettings))
		}
	}
}
