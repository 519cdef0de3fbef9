package main

import (
	"fmt"
	"image/color"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

var panels = []struct {
	workload, title string
	contenders      []string
}{
	{remote(manyCallers), "1 tenant, cap 8, 64 callers", []string{thisPool, sqlDB, nativePool, pgxPool}},
	{remote(manyDatabases), "100 databases, cap 20, 200 callers", []string{thisPool, perTenant, arrivalOrder}},
	{remote(manySchemas), "1,000 schemas, cap 20, 200 callers", []string{nativePool, sessionPool, preparedBatch, setLocal}},
	{remote(rowSecurity), "1,000 tenants' rows, cap 20, 200 callers", []string{nativePool, sessionPool, preparedBatch, setLocal}},
}

// chart draws performance.png in dir.
func (r results) chart(dir string) error {
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	plotter.DefaultFont = plot.DefaultFont
	var plots [][]*plot.Plot
	for _, panel := range panels {
		p, err := r.panel(panel.workload, panel.contenders)
		if err != nil {
			return err
		}
		p.Title.Text = panel.title + ": queries a second, at 1 ms"
		plots = append(plots, []*plot.Plot{p})
	}

	const pad = 4 * vg.Millimeter
	image := vgimg.NewWith(vgimg.UseWH(18*vg.Centimeter, 15*vg.Centimeter), vgimg.UseDPI(120))
	tiles := draw.Tiles{Rows: len(plots), Cols: 1, PadY: pad, PadTop: pad, PadBottom: pad, PadLeft: pad, PadRight: pad}
	for i, canvases := range plot.Align(plots, tiles, draw.New(image)) {
		plots[i][0].Draw(canvases[0])
	}
	file, err := os.Create(filepath.Join(dir, "performance.png"))
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = vgimg.PngCanvas{Canvas: image}.WriteTo(file)
	return err
}

func (r results) panel(workload string, contenders []string) (*plot.Plot, error) {
	names := slices.Clone(contenders)
	slices.Reverse(names) // bars are drawn from the bottom up
	p := plot.New()
	var values plotter.XYLabels
	for i, name := range names {
		rate := r.median(entry{workload, name}, throughput)
		bar, err := plotter.NewBarChart(plotter.Values{rate}, 11)
		if err != nil {
			return nil, err
		}
		bar.Horizontal, bar.XMin, bar.LineStyle.Width, bar.Color = true, float64(i), 0, color.Gray{Y: 175}
		if strings.HasPrefix(name, thisPool) {
			bar.Color = color.RGBA{R: 0, G: 125, B: 156, A: 255}
		}
		p.Add(bar)
		values.XYs = append(values.XYs, plotter.XY{X: rate, Y: float64(i)})
		values.Labels = append(values.Labels, fmt.Sprintf("%.0f", rate))
	}
	labels, err := plotter.NewLabels(values)
	if err != nil {
		return nil, err
	}
	labels.Offset = vg.Point{X: 4, Y: -3}
	p.Add(labels)
	p.NominalY(names...)
	p.HideX()
	p.X.Max *= 1.08
	return p, nil
}
