// Package command is "caddy contember": its flags, its help and its output.
package command

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/caddy-contember/caddy-contember/internal/check"
	"github.com/caddy-contember/caddy-contember/internal/keys"
	"github.com/caddy-contember/caddy-contember/internal/secret"
	"github.com/caddy-contember/caddy-contember/internal/version"
)

// New returns the command, for Caddy to register.
func New() caddycmd.Command {
	return caddycmd.Command{
		Name:  "contember",
		Short: "Commands for an edge in front of Contember",
		CobraFunc: func(cmd *cobra.Command) {
			cmd.AddCommand(newCreateKeyCommand(), newCheckCommand(), newDisableKeyCommand(), newVersionCommand())
			// Left to itself, cobra answers an unknown subcommand with the help and status 0.
			cmd.Args, cmd.SilenceUsage, cmd.FParseErrWhitelist.UnknownFlags = cobra.ArbitraryArgs, true, true
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				if len(args) == 0 {
					return cmd.Help()
				}
				return fmt.Errorf("unknown command %s; use create-key, check, disable-key or version", secret.Quote(args[0]))
			}
		},
	}
}

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Prints the version of the plugin",
		Long: `Prints the version of the plugin in this binary. A Caddy that is running may have
another: it logs its own whenever it loads a config.`,
		Args:         cobra.NoArgs,
		SilenceUsage: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), version.Current)
			return err
		},
	}
}

const engineAccessHelp = `Set CONTEMBER_ADMIN_TOKEN to a token with the super_admin role. It is sent to
the engine's URL only: never to the edge, through a proxy or along a redirect.`

func readAdminToken() string { return secret.Clean(os.Getenv("CONTEMBER_ADMIN_TOKEN")) }

func addEngineFlags(cmd *cobra.Command, engine *string, timeout *time.Duration) {
	cmd.Flags().StringVar(engine, "engine", "", "The engine's own base URL, not through the edge")
	cmd.Flags().DurationVar(timeout, "timeout", 10*time.Second, "The time limit of each call")
}

func newCreateKeyCommand() *cobra.Command {
	var options keys.Options
	var output, description string
	cmd := &cobra.Command{
		Use:   "create-key --engine <url> [--like <id>] [--login] [--project <slug>:<role>]... [--description <text>] [--output <file>]",
		Short: "Makes the edge's backend key",
		Long: `Makes one API key with trustForwardedClientInfo, on an engine from 2.2 on. Every
visitor gets its rights, so the built-in administrative roles are refused.

To replace a key, name it in --like. The new key gets its roles, its project
memberships and its description. --login and --project add to those.

The token goes to standard output or to a new file, and the key's id to standard
error. If a step fails once the key exists, the key is disabled. If the engine
fails while it makes the key, the error says whether one was left behind. After a
timeout or a gateway's error, one may still appear.

` + engineAccessHelp,
		Args:         cobra.NoArgs,
		SilenceUsage: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("like") && options.Like == "" { // an unset variable must not cost the key its rights
				return errors.New("--like needs the id of a key; check prints that of the key that an edge uses now, and --like unknown lists others")
			}
			if cmd.Flags().Changed("description") {
				options.Description = &description
			}
			options.AdminToken = readAdminToken()
			maker, err := keys.New(options)
			if err != nil {
				return err
			}
			// By default these end the process, which would leave the half-made key enabled.
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
			defer stop()

			var made keys.Key
			switch {
			case output != "":
				made, err = maker.MakeFile(ctx, output)
			case cmd.Flags().Changed("output"): // an unset variable must not put the token on the screen
				err = errors.New("--output needs a file name")
			default:
				err = maker.Make(ctx, func(key keys.Key) error {
					made = key
					_, err := fmt.Fprintln(cmd.OutOrStdout(), key.Token)
					return err
				})
			}
			if err == nil {
				cmd.PrintErrf("Made the key %q. An edge that uses it gives every visitor its rights: %s.\n", made.ID, maker.Rights())
			}
			return err
		},
	}
	addEngineFlags(cmd, &options.Engine, &options.Timeout)
	cmd.Flags().StringVar(&options.Like, "like", "", "Give the key the rights and the description of the key with this id")
	cmd.Flags().BoolVar(&options.Login, "login", false, "Give the key the login role, so that people can sign in")
	cmd.Flags().StringArrayVar(&options.Projects, "project", nil, "Open a project to callers with no token, as <slug>:<role>; may be repeated")
	cmd.Flags().StringVar(&description, "description", keys.DefaultDescription, "The key's description in the engine")
	cmd.Flags().StringVar(&output, "output", "", "Write the token to this new file, which only its owner can read")
	return cmd
}

func newCheckCommand() *cobra.Command {
	var options check.Options
	var clientIP string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check --edge <url> --engine <url> [--client-ip <address>] [--forge <header>]... [--allow <check>]... [--json]",
		Short: "Proves that a deployment records the real client",
		Long: `Makes one failed sign-in through the edge, for a random e-mail address and with
forged client headers, and reads what the engine recorded. The proof is one run
from a machine outside your network, with --client-ip, in which addresses passes
and nothing fails.

It leaves one entry in the audit log, and uses one attempt of this machine's
sign-in rate limit. Each check passes if:

  edge, engine    Each answers, and the engine accepts your token.
  version         The engine is 2.2 or later.
  key             The edge adds a key that the engine accepts. The line gives
                  its id and description.
  roles           The key has no built-in administrative role. Review custom
                  roles yourself.
  audit_entry     The sign-in was logged. A key without the login role gets a
                  warning, and the checks of the entry are skipped.
  flag            The key has trustForwardedClientInfo. With forwarder off, a
                  missing flag is only a warning.
  forged_headers  No forged X-Contember-Client-* header was recorded.
  user_agent      The real User-Agent was recorded.
  addresses       The engine recorded --client-ip, or its network under
                  ipv6_prefix. Without that flag, it recorded this machine's
                  end of the connection; any other address is a warning. So
                  is that of --edge, since a proxy there has it too.
  forwarded_for   No address was believed that check had forged in
                  X-Forwarded-For, X-Real-IP, Forwarded or a well-known CDN's
                  header. The line lists them: if your client_ip_header is not
                  there, give it in --forge.
  edge_address    The engine sees the edge at a private address. For a public
                  one it warns, even once CONTEMBER_HTTP_TRUSTED_PROXIES is set.
  sealing         A value like a token, in the reply to a query, came back
                  sealed.

A correct deployment can fail two of these, and --allow makes that a warning:
forwarded_for if you run this from an address that the edge trusts, and sealing
if the edge has sessions plain.

` + engineAccessHelp + `

The exit status is 0 only if no check failed. --json prints ok, key_id, client_ip,
forwarder_ip and checks, a list of name, status, message and remedy.`,
		Args:         cobra.NoArgs,
		SilenceUsage: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("client-ip") { // an unset variable must not turn a failure into a warning
				options.ClientIP = &clientIP
			}
			options.AdminToken = readAdminToken()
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
	addEngineFlags(cmd, &options.Engine, &options.Timeout)
	cmd.Flags().StringVar(&clientIP, "client-ip", "", "The address from which the world sees this machine; --edge is called over its IP version")
	cmd.Flags().StringArrayVar(&options.Forge, "forge", nil, "Also forge an address in this header, the edge's client_ip_header; may be repeated")
	cmd.Flags().StringArrayVar(&options.Allow, "allow", nil, "Only warn if this check fails: forwarded_for or sealing; may be repeated")
	cmd.Flags().BoolVar(&asJSON, "json", false, "Print the result as JSON")
	return cmd
}

func newDisableKeyCommand() *cobra.Command {
	var options keys.DisableOptions
	var yes bool
	cmd := &cobra.Command{
		Use:   "disable-key --engine <url> [--edge <url>]... [--yes] <id>",
		Short: "Disables a key that no edge uses any more",
		Long: `Disables the API key with this id, on an engine from 2.2 on. Sessions that were
made with the key stay valid. The engine cannot enable a key again, so that of
CONTEMBER_ADMIN_TOKEN is refused.

It first asks each --edge which key it uses on its /tenant route. If one still
uses this key, or cannot be asked, the key stays enabled. Name every edge by its
own URL: through a load balancer, only one of them would be asked.

There is a doubt if no --edge is given, if the key has an administrative role, or
if, beside an edge's key, it is newer, has another description or has a further
right. At a terminal, the command then shows the key and asks. Otherwise, or with
--yes, it prints each doubt to standard error and goes on.

If the engine fails during the change, its list of keys decides. The exit status
is 0 only if the key is known to be disabled. After a timeout or a gateway's
error, the change may still take effect.

` + engineAccessHelp,
		Args:         cobra.ExactArgs(1),
		SilenceUsage: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			options.ID, options.AdminToken = args[0], readAdminToken()
			options.Confirm = func(key, doubts []string) bool { return confirm(cmd, yes, key, doubts) }
			done, err := keys.Disable(cmd.Context(), options)
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), done)
			}
			return err
		},
	}
	addEngineFlags(cmd, &options.Engine, &options.Timeout)
	cmd.Flags().StringArrayVar(&options.Edges, "edge", nil, "The base URL of an edge that must no longer use the key; may be repeated")
	cmd.Flags().BoolVar(&yes, "yes", false, "Go on despite any doubt, without asking")
	return cmd
}

// confirm asks only at a terminal, so that a script does not stop.
func confirm(cmd *cobra.Command, yes bool, key, doubts []string) bool {
	input, isFile := cmd.InOrStdin().(*os.File)
	asks := !yes && isFile && term.IsTerminal(int(input.Fd()))
	if asks {
		cmd.PrintErrln(strings.Join(key, "\n"))
	}
	for _, doubt := range doubts {
		cmd.PrintErrf("Doubt: %s.\n", doubt)
	}
	if !asks {
		return true
	}
	cmd.PrintErr("Disable this key? It cannot be enabled again. [y/N] ")
	answer, _ := bufio.NewReader(input).ReadString('\n') // no answer is a no
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes"
}
