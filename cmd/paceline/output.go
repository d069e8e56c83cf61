package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// outputFormat is the value of --output.
type outputFormat string

const (
	textOutput outputFormat = "text"
	jsonOutput outputFormat = "json"
)

func (f *outputFormat) String() string { return string(*f) }
func (f *outputFormat) Type() string   { return "FORMAT" }

func (f *outputFormat) Set(value string) error {
	if format := outputFormat(value); format == textOutput || format == jsonOutput {
		*f = format
		return nil
	}
	return errors.New("the formats are text and json")
}

// show prints a command's result: as one JSON object, or else as the rows of a table.
func show[T any](cmd *cobra.Command, g *globals, result T, rows ...[]string) error {
	if g.output == jsonOutput {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetEscapeHTML(false)
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 3, ' ', 0)
	for _, row := range rows {
		if _, err := fmt.Fprintln(table, strings.Join(row, "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
}

// named is the result of a command that has only a name to report.
type named struct {
	Name string `json:"name"`
}

// progressBar draws a bar on out, if that is a terminal, until done is called. Meanwhile, messages takes the place
// of out.
func progressBar(out io.Writer, title string) (messages io.Writer, update func(done, total int64), done func()) {
	if file, ok := out.(*os.File); !ok || !term.IsTerminal(int(file.Fd())) {
		return out, func(int64, int64) {}, func() {}
	}
	progress := mpb.New(mpb.WithOutput(out), mpb.WithWidth(40))
	bar := progress.AddBar(0, mpb.PrependDecorators(decor.Name(title)), mpb.AppendDecorators(decor.CountersKibiByte("% .1f / % .1f")))
	update = func(done, total int64) {
		bar.SetTotal(max(done, total), false)
		bar.SetCurrent(done)
	}
	return progress, update, func() {
		bar.Abort(true)
		progress.Wait()
	}
}
