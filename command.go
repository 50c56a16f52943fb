package contember

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddy-contember/caddy-contember/internal/check"
	"github.com/caddy-contember/caddy-contember/internal/secret"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:      "contember",
		Short:     "Commands for an edge in front of Contember",
		CobraFunc: func(cmd *cobra.Command) { cmd.AddCommand(newCheckCommand()) },
	})
}

func newCheckCommand() *cobra.Command {
	var options check.Options
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check --edge <url> --engine <url> [--json]",
		Short: "Proves that a deployment records the real client",
		Long: `Makes one failed sign-in through the edge, for a random e-mail address and with
forged client headers, and reads what the engine recorded.

It leaves one entry in the audit log, and uses one attempt of this machine's
sign-in rate limit.

Set CONTEMBER_ADMIN_TOKEN to a token with the super_admin role. It is sent to
the engine's URL only: never to the edge, through a proxy or along a redirect.

The exit status is 0 only if no check failed.`,
		Args:         cobra.NoArgs,
		SilenceUsage: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.AdminToken = secret.Clean(os.Getenv("CONTEMBER_ADMIN_TOKEN"))
			report, err := check.Run(cmd.Context(), options)
			if err != nil {
				return err
			}
			if asJSON {
				err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
			} else {
				_, err = fmt.Fprint(cmd.OutOrStdout(), report)
			}
			if err == nil && !report.OK {
				err = errors.New("a check failed")
			}
			return err
		},
	}
	cmd.Flags().StringVar(&options.Edge, "edge", "", "The API's base URL as clients reach it, with any path prefix")
	cmd.Flags().StringVar(&options.Engine, "engine", "", "The engine's own base URL, not through the edge")
	cmd.Flags().DurationVar(&options.Timeout, "timeout", 10*time.Second, "The time limit of each call")
	cmd.Flags().BoolVar(&asJSON, "json", false, "Print the result as JSON")
	return cmd
}
