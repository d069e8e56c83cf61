package main

import (
	"fmt"
	"math"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/base/profiling"
	"github.com/paceline-io/paceline/internal/local"
)

const pprofFlag = "pprof-address"

// withPprof gives a long-running process the flag for Go's profiling endpoints.
func withPprof(cmd *cobra.Command) *cobra.Command {
	address := cmd.Flags().String(pprofFlag, "", "serve Go's /debug/pprof/ at this loopback `ADDRESS`, such as 127.0.0.1:6060")
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *address != "" {
			listener, err := profiling.Start(*address)
			if err != nil {
				return fmt.Errorf("--%s: %w", pprofFlag, err)
			}
			defer listener.Close()
		}
		return run(cmd, args)
	}
	return cmd
}

// profileHosts has node K serve profiles K ports above an address. With port 0, each chooses its own.
func profileHosts(hosts []local.Host, text string) error {
	first, err := profiling.ParseAddress(text)
	if err != nil {
		return fmt.Errorf("--%s: %w", pprofFlag, err)
	}
	if int(first.Port())+len(hosts)-1 > math.MaxUint16 {
		return fmt.Errorf("--%s: there are not %d ports from %d on", pprofFlag, len(hosts), first.Port())
	}
	for node := range hosts {
		address := first
		if first.Port() != 0 {
			address = netip.AddrPortFrom(first.Addr(), first.Port()+uint16(node))
		}
		hosts[node].Flags = []string{"--" + pprofFlag, address.String()}
	}
	return nil
}
