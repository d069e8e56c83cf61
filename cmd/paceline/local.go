package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/local"
)

func localCommand() *cobra.Command {
	return group("local", "Run a pool on this machine, with no cluster", localUpCommand(), withPprof(localAgentCommand()))
}

func localUpCommand() *cobra.Command {
	var dir, pprofAddress, objectStore string
	var reach bucketFlags
	var options local.Options
	var adopt bool
	var nodes, computeNodes int
	cmd := &cobra.Command{
		Use:   "up --dir DIR",
		Short: "Run the pool's agents until interrupted",
		Long: `Run the pool's agents until interrupted, and print "ready" once all of them serve.
Run again on the same folder, the pool carries on from what is there. With fewer nodes, it first drains the others.

With --object-store, the pool keeps its images and profiles in a bucket too, and remembers that. A new pool
first copies the images of the latest pool in that bucket.
` + bucketCredentialsHelp,
		Args: exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dir == "" {
				return errors.New("--dir must name the pool's folder")
			}
			if cmd.Flags().Changed("object-store") {
				location, err := reach.location(objectStore)
				if err != nil {
					return err
				}
				options.ObjectStore = location
			} else if reach != (bucketFlags{}) {
				return errors.New("an endpoint, a region or a CA needs --object-store")
			}
			options.NoAdoption = !adopt
			hosts, err := local.Loopback(nodes)
			if err == nil {
				hosts, err = local.WithComputeHosts(hosts, computeNodes)
			}
			if err == nil && pprofAddress != "" {
				err = profileHosts(hosts, pprofAddress)
			}
			if err != nil {
				return err
			}
			return local.UpWith(cmd.Context(), dir, hosts, options, func(*local.Pool) { fmt.Fprintln(cmd.OutOrStdout(), "ready") })
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "keep the pool in `DIR`")
	cmd.Flags().IntVar(&nodes, "nodes", 3, "number of nodes that store chunks")
	cmd.Flags().IntVar(&computeNodes, "compute-nodes", 0, "number of further nodes, which run volumes and store no chunks")
	cmd.Flags().StringVar(&objectStore, "object-store", "", "keep the images in the bucket at `URL`, which is s3://BUCKET/PREFIX or file:///PATH")
	reach.bind(cmd.Flags(), "object-store-")
	cmd.Flags().BoolVar(&adopt, "adopt", true, "have a new pool copy the images of the latest pool in its bucket")
	cmd.Flags().StringVar(&options.PoolID, "pool-id", "", "make a new pool the one of this `ID` in its bucket, which must run nowhere else, and copy nothing")
	cmd.Flags().StringVar(&pprofAddress, pprofFlag, "", "serve Go's /debug/pprof/ for node 0 at this loopback `ADDRESS`, and for node K at K ports above")
	return cmd
}

// localAgentCommand is what `local up` runs for each node.
func localAgentCommand() *cobra.Command {
	var dir string
	var node int
	cmd := &cobra.Command{
		Use:    "agent",
		Hidden: true,
		Args:   exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			pool, err := local.Open(dir)
			if err != nil {
				return err
			}
			return pool.RunNode(cmd.Context(), node, cmd.InOrStdin())
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "the pool's folder")
	cmd.Flags().IntVar(&node, "node", 0, "the node's number")
	return cmd
}

// onLocalPool makes the body of a command that works only in local mode.
func onLocalPool(g *globals, run func(cmd *cobra.Command, pool *local.Pool, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if g.local == "" {
			return fmt.Errorf("`%s` works only on a local pool: name it with --local DIR", cmd.CommandPath())
		}
		pool, err := local.Open(g.local)
		if err != nil {
			return err
		}
		return run(cmd, pool, args)
	}
}
